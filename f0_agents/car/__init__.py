"""Drivers on real cars."""
