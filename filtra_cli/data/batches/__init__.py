"""Cropping and augmenting images in batches."""
