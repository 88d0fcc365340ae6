"""The belief about which prototype an opponent drives like, and the robust cost over it."""
