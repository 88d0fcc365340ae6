"""What the planners share: routes past walls, obstacles and cars, and getting unstuck."""
