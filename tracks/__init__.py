"""The built-in tracks, a folder each, as ROS map files."""
