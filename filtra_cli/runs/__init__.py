"""Run folders and checkpoints: their formats, and reading every earlier one."""
