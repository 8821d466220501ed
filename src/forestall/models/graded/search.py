"""Point-based policy iteration on a controller with a fixed number of nodes.

Each round prices the controller, and finds the belief that flows along each of its edges. Backups
at some of those beliefs fill the unused nodes. Then every edge moves to the node that is best for
its belief, which empties others. It is Hansen's (1998) policy iteration, with the backups of
point-based solvers in place of a full one.

Moving many edges at once can close a harmful loop, such as waiting for ever. The change in cost is
exactly the sum, over the edges, of the new flow times the change in the old values. So the edges
that do harm are known, and are put back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import by_precision, float_info
from ..._base.trees import select
from .problem import Problem

# The search ends when so many rounds in a row have together gained less than this share. A small
# controller has less to explore, and waits for fewer.
_PATIENCE, _LEAST_GAIN = 8, 2e-5
_MAX_ROUNDS = 200
# One node in so many is renewed in a round, and one in so many of those extends a run.
_RENEWED, _IN_RUN = 4, 4
# So many backups compete for each new node. So many of those for other actions share a parent.
_TRIED, _FOR_PARENT = 4, 16
# A round starts from the last one's values, so its iterations need only shrink errors by exp(-6).
_DECAY = 6.0
# An edge whose belief equals that of its node still has this much claim to a backup.
_LEAST_DISTANCE = 0.05
# An action is worth a closer look if it costs up to about this share more than the best.
_REGRET = 0.003


class _Graph(NamedTuple):
    """A priced controller. Its edges are each node's reports, and then the roots.

    `barred` is an action that led into a harmful loop, or -1. It would hide the next best moves,
    so one round does without it. `born` is the round in which each node was made.
    """

    action: Array
    target: Array
    values: Array
    visits: Array
    cost: Array
    barred: Array
    born: Array


# The present and the best graph, the cost and the round of the last real gain, and the round.
_State = tuple[_Graph, _Graph, Array, Array, Array]


def waiting(problem: Problem, nodes: int) -> tuple[Array, Array]:
    """The cheapest action for ever, in a chain of nodes whose edges show the belief at each age."""
    following = jnp.minimum(jnp.arange(nodes) + 1, nodes // 2)
    action = jnp.full(nodes, jnp.argmin(problem.costs @ problem.start))
    return action, jnp.repeat(following[:, None], max(problem.reports), axis=1)


def search(problem: Problem, action: Array, successor: Array, spread: float) -> tuple[Array, ...]:
    """The actions, successors and values of a better controller, which starts at node 0.

    It is to serve from `start` and, with the weight `spread`, from each known grade.
    """
    nodes, grades = len(action), len(problem.start)
    roots = jnp.vstack([problem.start, jnp.eye(grades) * (spread / grades)])

    def advance(state: _State) -> _State:
        graph, best, mark, marked, count = state
        graph = _redirect(problem, roots, *_add_nodes(problem, roots, graph, count))
        best = select(graph.cost < best.cost, graph, best)
        gained = best.cost < mark * (1 - _LEAST_GAIN)
        mark, marked = select(gained, (best.cost, count), (mark, marked))
        return graph, best, mark, marked, count + 1

    def unfinished(state: _State) -> Array:
        *_, marked, count = state
        return (count - marked <= np.clip(nodes // 8, 4, _PATIENCE)) & (count < _MAX_ROUNDS)

    graph, never = _first_graph(problem, roots, action, successor), jnp.full((), jnp.inf)
    state = graph, graph, never, jnp.zeros((), int), jnp.zeros((), int)
    return _renumbered(problem, jax.lax.while_loop(unfinished, advance, state)[1])


def normalised(beliefs: Array) -> Array:
    """The beliefs, summing to 1. One that cannot occur stays 0."""
    return beliefs / jnp.maximum(beliefs.sum(axis=-1, keepdims=True), float_info().tiny)


def promise(problem: Problem, values: Array, beliefs: Array) -> Array:
    """Each branch's discounted probability, marked down as its action is worse than the best."""
    totals = problem.look_ahead(beliefs, values)
    scale = _REGRET * (values @ problem.start).min() + float_info().tiny
    regret = (totals - totals.min(axis=-1, keepdims=True)) / scale
    chance = problem.branches(beliefs).sum(axis=-1)
    return problem.discount * chance / (1 + regret[..., problem.owner]) ** 2


def _tie() -> float:
    """Costs that differ by less than this share are equal but for rounding."""
    return by_precision(1e-11, 1e-6)


def _draw(claims: Array, count: int, turn: Array) -> Array:
    """So many positions, drawn in proportion to their claims. A turn always draws alike."""
    noise = jnp.asarray(np.random.default_rng(0).exponential(size=len(claims) + _MAX_ROUNDS))
    order = jnp.argsort(-claims / jax.lax.dynamic_slice_in_dim(noise, turn, len(claims)))
    return order[np.arange(count) % len(claims)]


def _argmin(scores: Array) -> Array:
    """Along the last axis. Two plain minima take a third of the time of XLA's `argmin`."""
    places = jnp.arange(scores.shape[-1], dtype=scores.dtype)
    is_least = scores == scores.min(axis=-1, keepdims=True)
    return jnp.where(is_least, places, places[-1]).min(axis=-1).astype(int)


def _successors(problem: Problem, target: Array) -> Array:
    return target[: -1 - len(problem.start)].reshape(-1, max(problem.reports))


def _flows(problem: Problem, roots: Array, action: Array, visits: Array) -> Array:
    """The discounted belief that passes along each edge."""
    return jnp.vstack([problem.discount * jnp.concatenate(problem.after(visits, action)), roots])


def _blurred(beliefs: Array) -> Array:
    """A trace of every grade gives a report that cannot occur a sensible successor too."""
    return beliefs + 1e-12 * beliefs.sum(axis=-1, keepdims=True)


def _first_graph(problem: Problem, roots: Array, action: Array, successor: Array) -> _Graph:
    backward, forward = problem.solvers(action, successor, 2 * _DECAY)
    values = backward(problem.costs[action])
    # Of equal nodes, the first.
    entry = jnp.argmin(roots @ values.T * (1 + 10 * _tie() * jnp.arange(len(action))), axis=1)
    visits = forward(jnp.zeros_like(values).at[entry].add(roots))
    cost, born = jnp.sum(roots * values[entry]), jnp.full(len(action), -1)
    # An iteration from below understates the cost, which would make this the graph to beat.
    cost *= 1 + np.exp(-2 * _DECAY) * 10
    return _Graph(action, jnp.append(successor, entry), values, visits, cost, jnp.asarray(-1), born)


def _candidates(problem: Problem, roots: Array, graph: _Graph, count: int, turn: Array) -> Array:
    """So many beliefs of edges, and as many that other actions would lead to, times weights."""
    flows = _flows(problem, roots, graph.action, graph.visits)
    distance = jnp.abs(normalised(flows) - normalised(graph.visits)[graph.target]).sum(axis=1)
    along = flows[_draw(flows.sum(axis=1) * (distance + _LEAST_DISTANCE), count, turn)]
    # An action may be better than it looks, for want of good nodes to follow it.
    busy = _draw(graph.visits.sum(axis=1) ** 2, -(-count // _FOR_PARENT), turn)
    parents = normalised(graph.visits[busy])
    claims = promise(problem, graph.values, parents) * (problem.owner != graph.action[busy, None])
    drawn = _draw(claims.ravel(), count, turn)
    aside = normalised(jnp.concatenate(problem.branches(parents))[drawn])
    return jnp.stack([along, aside * claims.ravel()[drawn, None]])


def _add_nodes(problem: Problem, roots: Array, graph: _Graph, turn: Array) -> tuple[_Graph, Array]:
    """The graph with backups in its oldest unused nodes, and which nodes' values hold."""
    nodes, used = len(graph.action), graph.visits.sum(axis=1) > 0
    renewed = nodes // _RENEWED
    each = (renewed - renewed // _IN_RUN) // 2
    run = renewed - 2 * each
    slots = jnp.argsort(jnp.where(used, _MAX_ROUNDS, graph.born))[:renewed]
    is_spare = jnp.zeros(nodes, bool).at[slots].set(~used[slots])
    sound = used | ~(is_spare | is_spare[_successors(problem, graph.target)].any(axis=1))

    known = jnp.where(sound[:, None], graph.values, graph.values[jnp.argmax(used)])
    flows = jnp.concatenate(_candidates(problem, roots, graph, _TRIED * each, turn))
    totals = problem.look_ahead(flows, known)
    totals = jnp.where(jnp.arange(totals.shape[1]) == graph.barred, jnp.inf, totals)
    gain = (flows @ known.T).min(axis=1) * (1 - _tie()) - totals.min(axis=1)
    best = (jnp.argsort(-gain.reshape(2, -1))[:, :each] + np.c_[[0, _TRIED * each]]).ravel()
    flows, gain, action = flows[best], gain[best], jnp.argmin(totals[best], axis=1)
    scores = problem.after(_blurred(flows), action) @ known.T
    successor = _argmin(jnp.where(sound, scores, jnp.inf))
    values = problem.costs[action] + problem.future(action, successor, known)

    # A backup lengthens a wait by one step. A run of nodes that repeat the action of the most
    # useful backup, ahead of it, lets a round lengthen it by many.
    def repeat(later: Array, _: None) -> tuple[Array, Array]:
        now = problem.costs[action[0]] + problem.discount * problem.moves[action[0]] @ later
        return now, now

    is_blind = jnp.asarray(problem.reports)[action[0]] == 1
    is_useful = jnp.append(gain > 0, jnp.full(run, is_blind & (gain[0] > 0)))
    slots = slots[jnp.cumsum(is_useful) - 1]
    slots = jnp.where(is_useful & is_spare[slots], slots, nodes)
    follows = jnp.append(slots[0], slots[renewed - run :])[:run]
    values = jnp.vstack([values, jax.lax.scan(repeat, values[0], length=run)[1]])
    successor = jnp.vstack([successor, jnp.repeat(follows[:, None], successor.shape[1], axis=1)])
    action = jnp.append(action, jnp.full(run, action[0]))

    def placed(old: Array, new: Array) -> Array:
        return old.at[slots].set(new, mode="drop")

    successor = placed(_successors(problem, graph.target), successor)
    graph = graph._replace(
        action=placed(graph.action, action),
        target=jnp.append(successor, graph.target[-len(roots) :]),
        values=placed(graph.values, values),
        born=placed(graph.born, turn),
    )
    return graph, placed(sound, jnp.asarray(True))


def _propose(graph: _Graph, flows: Array, usable: Array) -> Array:
    """The best node for each edge, leaving out the nodes that would be missed least."""
    nodes, tie = len(usable), _tie()
    present = (flows * graph.values[graph.target]).sum(axis=1)
    scores = jnp.where(usable, flows @ graph.values.T, jnp.inf)
    best = _argmin(jnp.where(graph.action == graph.barred, jnp.inf, scores))
    least = jnp.minimum(scores[jnp.arange(len(best)), best], present)
    best = jnp.where(least < present * (1 - tie), best, graph.target)

    # Only a busier node may stand in for another, so that of two twins one stays.
    traffic = jnp.zeros(nodes).at[best].add(flows.sum(axis=1))
    order = jnp.argsort(jnp.argsort(-traffic))
    second = jnp.where(order < order[best, None], scores, jnp.inf).min(axis=1)
    worth = jnp.zeros(nodes).at[best].add(jnp.maximum(second - least, 0.0) + tie * least)
    kept = usable.at[jnp.argsort(jnp.where(usable, worth, -1))[: nodes // _RENEWED]].set(False)
    return jnp.where(kept[best], best, _argmin(jnp.where(kept, scores, jnp.inf)))


def _redirect(problem: Problem, roots: Array, graph: _Graph, usable: Array) -> _Graph:
    """The graph with its edges moved to better nodes, except where that does harm."""
    flows = _flows(problem, roots, graph.action, _blurred(graph.visits))
    proposed = _propose(graph, flows, usable)
    proposed = jnp.where(flows.sum(axis=1) > 0, proposed, graph.target)
    change = graph.values[proposed] - graph.values[graph.target]
    expected = (flows * change).sum(axis=1)
    # Emptying a node may cost twice what was expected, and a fifth of the gains must come true.
    allowed = 2 * jnp.maximum(expected, 0.0)
    goal = graph.cost + jnp.sum(allowed + jnp.minimum(expected, 0.0) / 5)
    rounding = _tie() * graph.cost
    leaves = jnp.append(jnp.repeat(graph.action, max(problem.reports)), jnp.full(len(roots), -1))

    def attempt(state: tuple[_Graph, Array, Array]) -> tuple[_Graph, Array, Array]:
        before, moved, _ = state
        target = jnp.where(moved, proposed, graph.target)
        backward, forward = problem.solvers(graph.action, _successors(problem, target), _DECAY)
        values = backward(problem.costs[graph.action], graph.values)
        visits = forward(jnp.zeros_like(values).at[target[-len(roots) :]].add(roots))
        cost = jnp.sum(roots * values[target[-len(roots) :]])
        actual = _flows(problem, roots, graph.action, visits)
        harm = jnp.where(moved, (actual * change).sum(axis=1) - allowed, 0.0)
        # A loop hides the edges behind it. Those of the same action would close the next loops.
        hidden = actual.sum(axis=1) < flows.sum(axis=1) / 2
        hidden &= leaves == leaves[jnp.argmax(harm)]
        again = (cost > goal + rounding) & (harm.max() > rounding)
        barred = jnp.where(again, graph.action[proposed[jnp.argmax(harm)]], before.barred)
        tried = _Graph(graph.action, target, values, visits, cost, barred, graph.born)
        return tried, moved & (harm <= rounding) & ~hidden, again

    # Each attempt puts back at least one edge, so the loop ends.
    state = graph, proposed != graph.target, jnp.asarray(True)
    found = jax.lax.while_loop(lambda state: state[2], attempt, state)[0]
    fell_short = (found.cost > goal + rounding) & (graph.barred < 0)
    return found._replace(barred=jnp.where(fell_short, found.barred, -1))


def _renumbered(problem: Problem, graph: _Graph) -> tuple[Array, Array, Array]:
    """The best node for `start` first, and then the others by their visits."""
    traffic = graph.visits.sum(axis=1)
    first = jnp.argmin(jnp.where(traffic > 0, graph.values @ problem.start, jnp.inf))
    order = jnp.argsort(-traffic.at[first].set(jnp.inf))
    action = graph.action[order]
    successor = jnp.argsort(order)[_successors(problem, graph.target)[order]]
    # The reports that an action lacks repeat its first, so that they show no false branch.
    exists = jnp.arange(successor.shape[1]) < jnp.asarray(problem.reports)[action, None]
    return action, jnp.where(exists, successor, successor[:, :1]), graph.values[order]
