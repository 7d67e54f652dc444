"""The mean and covariance of a truncated law: `exact.py` by quadrature, `simulated.py` otherwise.

A result is a pair of arrays, the values and their errors. They are (n, d) for the mean, which has
order 1, and (n, d, d) for the covariance, which has order 2.
"""
