"""The law of the other coordinates given those with equal limits, for each kind of covariance."""
