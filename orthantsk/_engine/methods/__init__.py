"""The ways to answer a stack of boxes. `interface.py` says what one is, and `select.py` chooses."""
