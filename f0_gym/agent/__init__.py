"""What a driver is, and how one is named."""
