"""A car's pose on the map, from its scans and odometry."""
