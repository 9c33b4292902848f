"""The training loop, run folders and checkpoints, and what is done with a trained network."""
