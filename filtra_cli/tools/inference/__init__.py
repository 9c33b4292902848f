"""Using a trained network: scoring it, and predicting with it."""
