"""From the derivatives of a conditional probability to those of the likelihood.

Let F be the conditional log probability plus a function of the observed values' squared radius.
Each `Pullback` turns the derivatives of F into those of F less the log volume.
"""
