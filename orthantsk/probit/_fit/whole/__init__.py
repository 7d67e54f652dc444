"""Fits in which the whole data set is one box, of a latent Gaussian that has parameters.

`likelihood.py` says what such a model must offer. It is maximised under expectation propagation,
and `finish.py` then moves to the maximum of the exact likelihood, which `exact.py` estimates.
`regression.py` does all that for crossed and spatial models, and `process.py` for a kernel.
"""
