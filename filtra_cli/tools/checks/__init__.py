"""Checks of equivariance."""
