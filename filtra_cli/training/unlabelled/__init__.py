"""Learning from images that have no label."""
