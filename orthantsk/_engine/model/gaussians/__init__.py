"""Centred Gaussians. `interface.py` says what one is, and `dense/` and `sparse/` implement it."""
