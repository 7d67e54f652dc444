"""What a problem is. Nothing here knows of any method.

An `Event` is a problem in the caller's units, and `standardise` turns it into a `Box`. Both hold a
Gaussian, from `gaussians/`, and a law of the scale, from `laws/`. `frame.py` takes draws back.
"""
