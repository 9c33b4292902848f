"""Objects in label images, as plain arrays: the arrows to learn, decoding them, measuring and matching."""
