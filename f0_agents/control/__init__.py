"""What every planner shares: estimating the car's state, and following a path at the limit."""
