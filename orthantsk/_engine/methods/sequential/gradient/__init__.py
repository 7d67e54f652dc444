"""Derivatives of the pass's estimate.

`pathwise.py` finds them for one set of points, and `parts.py` for all the parts of the points at
once. `errors.py` adds their errors, and `routes.py` chooses between them and the faces.
"""
