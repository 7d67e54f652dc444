"""Gaussians given as autoregressions on a graph, whose cost is linear in its nodes."""
