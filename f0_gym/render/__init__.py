"""Frames, the window and video."""
