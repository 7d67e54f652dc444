"""Deterministic answers: up to three dimensions, one factor, and first-order Markov chains.

`forms.py` has the three forms, `choice.py` finds them in a stack, and `integrals.py` averages their
answers over the scale.
"""
