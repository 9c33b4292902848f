"""The kinds of label, one in each file. A task names its kind, and nothing else asks which kind it has."""
