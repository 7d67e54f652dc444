"""Boxes whose blocks are independent given a few latent normals, in time linear in the blocks.

`boxes.py` states them, `sites.py` fits a normal to each posterior of the latents, `rules.py` puts
nodes on that normal, and `integral.py` sums over them and differentiates. `curvature.py` has the
second derivatives, and `algebra.py` the blocks' linear algebra.
"""
