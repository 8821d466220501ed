"""One step's choice of an action for every asset, within a budget.

This is the multiple-choice knapsack problem. `totals` are the costs to minimise and `prices` what
each takes of the budget, by asset and action. An action that is ruled out has an infinite price.
The budget covers the cheapest actions.
"""

from typing import NamedTuple

import numpy as np

# So many of the jobs that a greedy list leaves out are tried in it.
_FORCED = 3
# The share of a list's gain that may be lost: in a simulation, and in the list that is reported.
_ROUGH, _FINE = 1e-4, 1e-6
# The dynamic programme decides on so many assets, and keeps so many lists. Of equal assets, only
# so many go before all others.
_CORE, _MOST_LISTS, _TWINS = 1000, 4096, 64


class _Choice(NamedTuple):
    """Actions by portfolio and asset, and the Lagrangian bound's verdict on them.

    No list is better by more than `slack`. So no better one has an action whose `reduced` cost,
    its excess over the asset's best at the marginal price of money, is above that.
    """

    action: np.ndarray
    reduced: np.ndarray
    slack: np.ndarray


def choose(totals: np.ndarray, prices: np.ndarray, budget: float) -> np.ndarray:
    """Nearly the best actions for many portfolios at once, which lie along a first axis."""
    return _improved(totals, prices, budget).action


def solve(totals: np.ndarray, prices: np.ndarray, budget: float) -> np.ndarray:
    """The best actions for one portfolio, by dynamic programming (Nemhauser and Ullmann, 1969).

    It varies a good list, asset by asset, and keeps the variants that no cheaper one beats. The
    assets most in doubt come first, and the bound rules out the rest. `scipy.optimize.milp` takes
    longer over this, and its solver writes to the standard output.
    """
    choice, reduced, slack = (part[0] for part in _improved(totals[None], prices[None], budget))
    start, left = choice.copy(), budget - _sum(prices, choice)
    enough = _FINE * (_sum(totals, prices.argmin(axis=1)) - _sum(totals, start))
    costs, needs = totals - _at(totals, start), prices - _at(prices, start)
    doubt = np.where(np.arange(totals.shape[1]) == start[:, None], np.inf, reduced).min(axis=1)
    assets = _by_doubt(np.flatnonzero(doubt < slack), doubt, np.hstack([costs, needs]))

    # Each list's rows are its further spending, its further cost and its reduced cost.
    lists, trail, saved = np.zeros((3, 1)), [], 0.0
    for asset in assets[:_CORE]:
        if slack - saved <= enough or not lists.size:
            break
        steps = np.stack([needs[asset], costs[asset], reduced[asset]])
        lists = (lists[:, None] + steps[..., None]).reshape(3, -1)
        kept = np.flatnonzero(lists[2] < slack - saved)
        kept = kept[_undominated(lists[:, kept])]
        trail.append((asset, *np.divmod(kept, lists.shape[1] // len(steps.T))))
        lists = lists[:, kept]
        place = np.searchsorted(lists[0], left, side="right") - 1
        if place >= 0 and (saving := -lists[1, place]) > saved:
            tried = start.copy()
            for decided, action, parent in reversed(trail):
                tried[decided], place = action[place], parent[place]
            if _sum(prices, tried) <= budget:
                choice, saved = tried, saving
    return choice


def _by_doubt(assets: np.ndarray, doubt: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The assets by rising doubt, with those last that have had many twins before them."""
    assets = assets[np.lexsort([*rows[assets].T, doubt[assets]])]
    is_late = np.zeros(len(assets), bool)
    is_late[_TWINS:] = (rows[assets[_TWINS:]] == rows[assets[:-_TWINS]]).all(axis=1)
    return assets[np.argsort(is_late, kind="stable")]


def _undominated(lists: np.ndarray) -> np.ndarray:
    """By rising spending, the lists that cost less than all before. Too many are thinned out."""
    spending, cost, reduced = lists
    order = np.argsort(spending, kind="stable")
    order = order[cost[order] < np.minimum.accumulate(np.append(np.inf, cost[order]))[:-1]]
    if (size := -(-len(order) // _MOST_LISTS)) <= 1:
        return order
    neighbours = np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size)
    return _at(neighbours, np.argmin(reduced[neighbours], axis=1))[:, 0]


def _at(values: np.ndarray, choice: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, choice[..., None], axis=-1)


def _sum(values: np.ndarray, choice: np.ndarray) -> np.ndarray:
    return _at(values, choice).sum(axis=(-2, -1))


def _within(prices: np.ndarray, budget: float) -> np.ndarray:
    """Whether each action fits, if all other assets take their cheapest."""
    least = prices.min(axis=2, keepdims=True)
    return (prices <= least + (budget - least.sum(axis=1, keepdims=True))) | (prices == least)


def _improved(totals: np.ndarray, prices: np.ndarray, budget: float) -> _Choice:
    """The greedy list, made again around each of the most valuable jobs that it left out.

    Alone, a greedy list lets a few small jobs shut out one that needs most of the budget.
    """
    choice, margin = _greedy(totals, prices, budget)
    if not margin.any():
        return _Choice(choice, np.zeros_like(totals), margin)
    fits = _within(prices, budget)
    priced = np.where(fits, totals + margin[:, None, None] * np.where(fits, prices, 0), np.inf)
    least = priced.min(axis=2, keepdims=True)
    reduced, bound = priced - least, least.sum(axis=(1, 2)) - margin * budget
    enough = _ROUGH * (_sum(totals, prices.argmin(axis=2)) - bound)
    prices, untried = prices.copy(), np.ones(prices.shape, bool)
    for _ in range(_FORCED):
        slack = _sum(totals, choice) - bound
        if not (own := np.flatnonzero((slack > enough) & (margin > 0))).size:
            break
        costs, trial = totals[own], prices[own]
        hopeful = untried[own] & (reduced[own] < slack[own, None, None]) & _within(trial, budget)
        gain = np.where(hopeful, _at(costs, choice[own]) - costs, 0.0)
        # Twins of the job would fare alike, unless it is taken.
        twins = gain == gain.max(axis=(1, 2), keepdims=True)
        asset, action = np.divmod(gain.reshape(len(own), -1).argmax(axis=1), gain.shape[2])
        place = np.arange(len(own)), asset
        is_forced = (np.arange(gain.shape[2]) == action[:, None]) | (gain[place].max(1) <= 0)[
            :, None
        ]
        trial[place] = np.where(is_forced, trial[place], np.inf)
        tried = _greedy(costs, trial, budget)[0]
        better = _sum(costs, tried) < _sum(costs, choice[own])
        choice[own[better]], prices[own[better]] = tried[better], trial[better]
        untried[own[~better]] &= ~twins[~better]
    return _Choice(choice, reduced, np.where(margin > 0, _sum(totals, choice) - bound, 0.0))


def _greedy(totals: np.ndarray, prices: np.ndarray, budget: float) -> tuple[np.ndarray, np.ndarray]:
    """Each portfolio's greedy actions, and the gain per unit of money of its best move left out.

    Each asset starts from its cheapest action. Moves to dearer ones are made in the order of their
    gain per unit of money. After the first that does not fit, those that still do get their turn.
    """
    portfolios, count, actions = totals.shape
    # NumPy is much faster with the short axis first.
    totals, prices = (np.ascontiguousarray(x.reshape(-1, actions).T) for x in (totals, prices))
    hopeful, held = np.arange(portfolios * count), prices.min(axis=0)
    choice = np.argmin(np.where(prices == held, totals, np.inf), axis=0)
    margin = np.zeros(portfolios)
    while True:
        left = budget - held.reshape(portfolios, count).sum(axis=1)
        most = held[hopeful] + left[hopeful // count]
        if not (moves := _moves(totals, prices, hopeful, choice[hopeful], most)):
            return choice.reshape(portfolios, count), margin
        hopeful = moves[0][0]
        asset, action, ratio, extra = map(np.concatenate, zip(*moves, strict=True))
        order = np.argsort(-ratio)
        order = order[np.argsort((asset[order] // count).astype(np.int16), kind="stable")]
        asset, action, ratio, extra = asset[order], action[order], ratio[order], extra[order]
        portfolio, before = asset // count, np.cumsum(extra) - extra
        first = np.searchsorted(portfolio, np.arange(portfolios))[portfolio]
        fits = before - before[first] + extra <= left[portfolio]
        # A portfolio's first move is known to fit, whatever the rounding here says.
        fits[first] = True
        np.maximum.at(margin, portfolio[~fits], ratio[~fits])
        choice[asset[fits]] = action[fits]
        held[asset[fits]] = prices[action[fits], asset[fits]]


def _moves(
    totals: np.ndarray, prices: np.ndarray, asset: np.ndarray, action: np.ndarray, most: np.ndarray
) -> list[tuple[np.ndarray, ...]]:
    """Each asset's moves up the convex hull of its actions that are priced at `most` or less."""
    moves, ratio = [], np.full(len(asset), np.inf)
    while True:
        own = prices.take(asset, axis=1)
        extra, gain = (
            own - prices[action, asset],
            totals[action, asset] - totals.take(asset, axis=1),
        )
        ratios = gain / np.where((extra > 0) & (own <= most), extra, np.inf)
        best = ratios.max(axis=0)
        if not (going := np.flatnonzero(best > 0)).size:
            return moves
        asset, action, most = asset[going], np.argmax(ratios[:, going], axis=0), most[going]
        # Neither rounding nor a tie may put an asset's second move before its first.
        ratio = np.minimum(ratio[going] * (1 - 1e-12), best[going])
        moves.append((asset, action, ratio, extra[action, going]))
