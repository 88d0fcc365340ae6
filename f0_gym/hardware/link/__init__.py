"""The link to a car: its ROS 2 bridge, the driver's end, and what passes between them."""
