"""Groups, representations and filter bases. Knows nothing of torch modules."""
