"""Tables, areas and design-based estimates."""
