"""The paper's four moves (section 4.3), each in its file, and the rule for repeating them.

A move is a generator that takes a `Polytope`, a random generator and a poll, and is a `Chain`.
"""
