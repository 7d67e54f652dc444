"""The paper's method. `method.py` is the way in.

`planning/` turns a box into a plan, whose parts are in `proposal/`. `ghk.py`, `particle_filter.py`
and `smc.py` run the paper's three algorithms on it, and `pooling.py` turns the runs into answers.
"""
