"""The typed settings and the presets. Imports no torch."""
