"""Derivatives on the graph of a sparse box that has no quadrature, as means over draws.

`particles.py` takes draws from inside the box, and `on_walls.py` draws on its walls. `choice.py`
picks the quieter of the two.
"""
