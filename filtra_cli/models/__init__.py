"""Backbones and heads, each written once for FILTRA, R2Conv and plain convolutions."""
