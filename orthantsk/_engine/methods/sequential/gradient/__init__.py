"""Derivatives of the pass's estimate: `pathwise.py` finds them, and `errors.py` their errors."""
