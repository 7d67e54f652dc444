"""Gradients in the arguments that state a structure, such as a chain's coefficients.

`gradient.py` sends each problem along its graph or through its matrix. Either way the derivatives
and their deviations go through the linear map of a `Structure`.
"""
