"""The methods that every public model shares, which hand its value to an engine."""
