"""The law of the scale r in X = Z / r. `interface.py` is the normal, and `build.py` picks one."""
