"""The readers of images with masks: which files belong together, and what the values of the masks stand for."""
