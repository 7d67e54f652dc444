"""Stage 2: what the parameters are, and the boxes whose probabilities they imply.

Start with `model.py`, a model at one value of its parameters. `design.py` lays out its
coefficients and `structure.py` its covariance. `routes.py` turns it into the engine's boxes.
"""
