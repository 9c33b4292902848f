"""Decoded images and labels, kept on disk for training."""
