"""From a file's numbers to a network's input: scaling, and fitting to a size."""
