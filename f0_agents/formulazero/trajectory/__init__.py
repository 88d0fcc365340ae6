"""From goals to candidate trajectories and their costs."""
