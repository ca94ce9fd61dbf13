"""The analyses of the grid, each with one declaration."""
