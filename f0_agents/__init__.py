"""The drivers, and the arena that races them."""
