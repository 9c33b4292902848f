"""What a network is asked to do. Each task is one folder here, and one line in `registry.py`."""
