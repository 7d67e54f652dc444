"""Stage 1: the user's tables and labels become checked arrays, and outcomes become events.

Start with `events.py`, which says how any outcome is written as inequalities between utilities,
and `sample.py`, which holds the rows. This stage knows nothing of parameters.
"""
