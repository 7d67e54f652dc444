"""The methods for questions that have many probabilities for an answer.

`interface.py` says what such a method is, and `select.py` has a table for each question.

| Question | Exact | Simulated |
|---|---|---|
| Which coordinate is the largest | `argmax.py` | `draws.py` |
| How many are inside | `counts.py` | `draws.py`, `strata.py` |
| Whether the first k are inside | `prefixes.py` | `prefix_pass.py`, `draws.py` |
| Whether the largest statistic exceeds each level | `tails.py` | `largest.py` |
| Whether all pairs of groups are close | `ranges.py` | `pairs.py` |

The first three average over factors and a scale with `latents.py`, on the nodes of `lattice.py`.
"""
