"""Noncentral mixtures, X = mean + (Z + shift) / r.

No box can hold the shift, since r does not multiply it as it does the limits. But given r the
problem is normal. So each job here is done for a batch of normal problems at some values of r.
"""
