"""Reading images, splitting them, and turning them in batches."""
