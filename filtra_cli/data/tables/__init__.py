"""Label tables: which column holds what, and which file a cell names."""
