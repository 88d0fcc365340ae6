"""Following a path: what every planner shares."""
