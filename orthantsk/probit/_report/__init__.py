"""Stage 4: what a fitted model tells: predictions, simulations, marginal effects and tests.

Start with `predictor.py`, which gives the probability of any events under a model. The public
classes build these objects on demand from their fitted attributes, and never store them.
"""
