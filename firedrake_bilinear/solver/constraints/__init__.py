"""Constraints as users give them, and as the iteration wants them."""

from .collection import Constraints, flattened
from .constraint import Constraint

__all__ = ["Constraint", "Constraints", "flattened"]
