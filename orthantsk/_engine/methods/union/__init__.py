"""The chance of leaving a box, to relative accuracy however small it is.

Each finite limit is a wall, and the complement is the union of the events that a wall fails. Give
wall j a weight w_j. Pick a wall in proportion to w_j P(j fails), and draw Z given that it fails.
With S(Z) the total weight of the walls that fail, sum_j w_j P(j fails) / S(Z) is unbiased (Owen,
Maximov and Chertkov, 2019, for equal weights).

Strong correlation makes 1 / S heavy-tailed, since it is largest when Z barely fails. So Z is slid
along a line that lifts its peak, the wall that it is furthest past, over the segment on which that
wall stays the peak and stays outside. Given the segment, the mean of 1 / S is one over the normal
mean of S along it, which is a sum of normal tails.

`walls.py` measures the walls, `plan.py` prepares the draws, `runs.py` drives `_kernels/union.pyx`,
`choice.py` says when all this beats the sequential pass, and `method.py` is the way in.
"""
