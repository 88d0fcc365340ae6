"""Contact: finding it, sliding along it, and judging whose fault it was."""
