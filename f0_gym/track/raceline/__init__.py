"""Racelines, and the speeds at which a car can drive them."""
