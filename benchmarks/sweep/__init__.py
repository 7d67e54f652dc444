"""A hunt for answers that are wrong without a warning. `silent_misses.py` runs it.

`structures.py`, `laws.py` and `boxes.py` make a random problem, `simulation.py` is its judge, and
`trials.py` holds each method and task up to that judge.
"""
