"""Methods whose value is a smooth function of the box, and whose gradient is its derivative.

They serve `smooth=True`, `freeze` and the fits. `sequential.py` is the pass, on a plan that is
either `following` its box or `kept` from another. `faces.py` hands over to it without a jump.
"""
