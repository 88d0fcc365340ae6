"""Drivers that need no training."""
