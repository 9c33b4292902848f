"""What `filtra report` does: read finished runs, average them over seeds, and lay them out. Imports no torch."""
