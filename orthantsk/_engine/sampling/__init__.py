"""Draws from the truncated law of one standardised problem."""
