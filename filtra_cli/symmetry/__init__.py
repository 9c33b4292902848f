"""Groups, representations and filter bases, without torch modules. Start with `filtra.py`, which is the paper."""
