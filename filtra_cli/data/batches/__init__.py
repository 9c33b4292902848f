"""Decoded images on disk, and cropping and augmenting them in batches."""
