"""Expectation propagation for a fit whose rows are all dependent, and so form a single box.

Unlike `methods/ep.py`, it keeps its sites from one value of the parameters to the next, and gives
the derivatives of its log P. `sites.py` has the iteration. `dense.py` and `sparse.py` have the two
kinds of prior, and `supernodal.py` the factorisation that the second needs. `marginals.py`
corrects the posterior of a single effect.
"""
