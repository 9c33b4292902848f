"""Equivariance checks, figures, reports and benchmarks."""
