"""`filtra sweep`: planning a grid of runs, and training them on this machine or through Slurm."""
