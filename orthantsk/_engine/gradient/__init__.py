"""Derivatives of log P, by three routes: `exact`, `pathwise` and `faces`."""

from orthantsk._engine.gradient.pathwise import Frozen, SingularError, differentiate, freeze

__all__ = ["Frozen", "SingularError", "differentiate", "freeze"]
