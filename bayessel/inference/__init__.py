"""The two engines, and the result that they share."""
