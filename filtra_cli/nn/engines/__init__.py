"""Ways to apply a steerable kernel. docs/speed.md derives the spectral one."""
