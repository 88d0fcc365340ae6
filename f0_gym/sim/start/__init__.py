"""The start of a race: the grid, the obstacles, and blank scores."""
