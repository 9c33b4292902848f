"""What the values of a mask mean, and writing masks."""
