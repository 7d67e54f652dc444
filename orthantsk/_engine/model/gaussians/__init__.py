"""Centred Gaussians. `interface.py` says what the engine asks of one; the two folders answer."""
