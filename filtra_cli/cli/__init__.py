"""One small file for each command: parse, call, print. Torch is imported only once a command runs."""
