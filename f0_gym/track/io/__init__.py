"""Loading and saving tracks: map files, line files, names and the cache."""
