"""What `filtra visualize-filters` draws."""
