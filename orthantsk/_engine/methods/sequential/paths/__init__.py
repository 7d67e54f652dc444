"""The particles of a run, and how each kind of Gaussian resamples and moves them."""
