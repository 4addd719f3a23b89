"""Saving an iterate with the whole state of the iteration, and reading it back."""

from .contents import Saved
from .members import Checkpoint

__all__ = ["Checkpoint", "Saved"]
