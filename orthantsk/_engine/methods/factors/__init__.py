"""Up to three factors: given them the coordinates are independent, so P is an integral over them.

`one.py` and `several.py` state the boxes for their kernels, and `mixed.py` a stack of both kinds.
`method.py` chooses among them.
"""

from orthantsk._engine.methods.factors.method import Factors
from orthantsk._engine.methods.factors.one import FactorForm

__all__ = ["FactorForm", "Factors"]
