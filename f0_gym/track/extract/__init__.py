"""From a map's cells to its loop, its centreline and its start line."""
