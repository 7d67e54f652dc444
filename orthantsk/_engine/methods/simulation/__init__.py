"""What the two Monte Carlo methods share: draws of the scale, errors, and derivatives by faces."""
