"""Time and memory, always as ratios from one run."""
