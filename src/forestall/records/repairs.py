"""Which laws were fitted to repairable systems, so that their hazard is a rate of failures.

The note is kept apart from the law, whose structure and programs stay those of any other. So a copy
of the law does not have it.
"""

import weakref
from typing import TypeVar

import jax

M = TypeVar("M")
_NOTED: set[int] = set()


def note_repairs(model: M, repaired: bool) -> M:
    """Return `model`, and remember while it lives if it is `repaired`."""
    if repaired:
        _NOTED.add(id(model))
        weakref.finalize(model, _NOTED.discard, id(model))
    return model


def is_of_repairs(model: object) -> bool:
    """Whether a law or a regression has that note, or is built from one that has."""

    def is_noted(node: object) -> bool:
        return id(node) in _NOTED

    return bool(_NOTED) and any(map(is_noted, jax.tree.leaves(model, is_leaf=is_noted)))
