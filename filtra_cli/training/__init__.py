"""The training loop, and its launch."""
