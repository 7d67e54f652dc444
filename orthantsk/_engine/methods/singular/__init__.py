"""Derivatives of boxes with more limited coordinates than dimensions.

With Z = B e for standard normals e, the derivative in a limit is the integral over its face, and
that in a row of B is minus the integral of e over its faces. Both exist unless two walls coincide.
The tables' rows for the covariance hold a matrix G that is not symmetric, with 2 G B the derivative
in B. So they give the derivatives in linear constraints, and in a regular covariance beneath them.

`derivatives.py` chooses between `polygons.py`, `chords.py` and `simulation/face_moments.py`, and
`twins.py` finds the walls that coincide.
"""
