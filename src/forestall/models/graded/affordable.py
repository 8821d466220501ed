"""What a budget can never pay for, and the assets' problems without it.

A plan that counts on such a repair would pay for inspections that lead to nothing.
"""

import equinox as eqx
import numpy as np

from ..._base.trees import take
from .problem import Problem


def too_dear(problems: Problem, beliefs: np.ndarray, budget: float) -> np.ndarray:
    """By asset, action and true grade: whether no list within the budget can take the action."""
    prices = np.broadcast_to(problems.prices, (len(beliefs), *problems.prices.shape[1:]))
    least = prices.min(axis=(1, 2), keepdims=True)
    dear = prices > least + (budget - least.sum())
    # Money is set aside for every possible grade. So the dear grades must first be ruled out.
    for action in np.flatnonzero((dear.any(axis=2) & ~dear.all(axis=2)).any(axis=0)):
        grades = dear[:, action]
        can_know = ~(grades & (beliefs > 0)).any(axis=1)
        for moves, readings in zip(
            problems.moves.swapaxes(0, 1), problems.readings.swapaxes(0, 1), strict=True
        ):
            inside, outside = ((readings * x[:, None]) @ moves.mT for x in (grades, ~grades))
            can_know |= ((inside == 0) & (outside > 0)).any(axis=(1, 2))
        dear[~can_know, action] = True
    return dear


def without(problems: Problem, dear: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problems in which those actions do nothing, and by asset which actions are of no use."""
    if not dear.any():
        return problems, dear[..., 0]
    assets = np.arange(len(dear))
    problems = take(problems, assets % len(problems.rate))
    idle, never = np.argmin(problems.prices.max(axis=2), axis=1), dear.all(axis=2)
    decay, least = (x[assets, idle, None] for x in (problems.moves, problems.prices))
    moves = np.where(dear[..., None], decay, problems.moves)
    # An action that never fits reads as the idle one does, if it has the reports for that.
    blind, reports = np.eye(problems.readings.shape[2])[:, :1], np.array(problems.reports)
    has_room = np.expand_dims(reports >= reports[idle, None], (-2, -1))
    readings = np.where(has_room, problems.readings[assets, idle, None], blind)
    readings = np.where(np.expand_dims(never, (-2, -1)), readings, problems.readings)
    # If nothing can change an asset's course, no report on it is worth paying for.
    is_helpless = (moves == decay).all(axis=(1, 2, 3)) & (problems.prices >= least).all(axis=(1, 2))
    useless = never | np.reshape(is_helpless, (-1, 1)) & (problems.prices > least).any(axis=2)
    return eqx.tree_at(
        lambda each: (each.moves, each.readings), problems, (moves, readings)
    ), useless
