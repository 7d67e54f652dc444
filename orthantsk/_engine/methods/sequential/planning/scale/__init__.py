"""How the pass draws the scale r of a Student or a mixture (section 5.1 of the paper)."""
