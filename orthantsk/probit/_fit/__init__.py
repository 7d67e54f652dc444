"""Stage 3: maximum likelihood, from starting values to standard errors.

Start with `fit_model` in `fit.py`, which calls the other files in turn. Nothing here knows which
of the public models it serves.
"""
