"""The law of the scale r in X = Z / r. `interface.py` has the normal's; `build.py` picks one."""
