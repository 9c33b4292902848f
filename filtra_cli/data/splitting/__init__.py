"""Dividing the samples into training, validation and test splits."""
