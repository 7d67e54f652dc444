"""Gaussians given by their covariance matrices, which may be singular."""
