"""Reading label tables: their cells, and the numbers in them."""
