"""Networks as plain convolutions, in files that run without this package."""
