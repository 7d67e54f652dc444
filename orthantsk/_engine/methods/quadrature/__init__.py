"""What the quadratures share: `small/`, `factors.py` and `chain.py`.

Each of those states its boxes as a `Form`, which gives their chances at any scale r. From that,
`integrals.py` finds P, `derivatives.py` helps with the gradient, and `moments.py` finds moments.
"""
