"""Tracks: map files, line files, loop finding, the track frame, racelines and the generator."""
