"""The search within one case: scan it, refine its minima, then try neighbours while they pay."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import by_precision
from ..._base.trees import select, take
from ..._numerics.solvers import solve
from ..outcomes import within_range
from . import zoom
from .descent import Descent, descend
from .hints import Hints
from .layout import Layout
from .scan import Minima, Scanner, Walk
from .score import Score, score, tie
from .zoom import Window

_MAX_DESCENTS = 200
# A parabola through three rows of the scan mostly finds a minimum to within this share of a row.
_PARABOLA_ERROR = 0.1

# The objective and then the constraints' excesses, and the outcome, for a case and a point.
Values = Callable[[Any, Array], tuple[Array, Any]]


class Found(NamedTuple):
    case: Any
    descent: Descent
    score: Score


def better(layout: Layout, old: Found, new: Found, counts: Array | bool = True) -> Found:
    """The better of two optima, or the `old` one unless the new one `counts`."""
    preference = layout.is_simple(old.case).astype(float) - layout.is_simple(new.case)
    # Among equals, a converged descent is worth more than the last digits of the objective.
    settled = old.descent.converged.astype(float) - new.descent.converged
    margin = tie() * jnp.where(preference != 0, preference, settled + 1e-3)
    wins = new.score.beats(old.score, margin) | jnp.isinf(old.score.violation)
    return select(wins & counts, new, old)


def search_case(
    layout: Layout, values: Values, hints: Hints, valid: Array, nothing: Found
) -> tuple[Found, Walk]:
    """The best point of the case of `nothing`, whose other fields give the shapes, and its scan."""
    case, keep = nothing.case, 1 if hints.first_minimum else hints.starts
    rows = jnp.where(valid, layout.rows(case), 0)
    scanner = Scanner(rows, layout.columns, keep, hints.first_minimum, layout.widening)
    starts = _Starts(layout, scanner, nothing, valid)
    if hints.by_values and layout.size == layout.columns == 1 and by_precision(True, False):
        block = jax.vmap(values, (None, 0))
        end = solve(_ScanAndZoom(starts), lambda trial: block(*trial))
        walk, queue = end.walk, end.queue
    else:
        rate = jax.vmap(lambda *at: score(values(case, layout.candidate(case, *at))[0]))
        walk = solve(scanner, lambda trial: rate(*trial))
        queue = solve(starts, functools.partial(_descend, layout, values), walk)
    best = queue.best
    converged = best.descent.converged & (queue.served < _MAX_DESCENTS)
    return best._replace(descent=best.descent._replace(converged=converged)), walk


class _Start(NamedTuple):
    case: Any
    # Only its point is set.
    blank: Descent
    reach: Array
    # The objective's second derivative if the scan knows it, and otherwise zero.
    curvature: Array
    wanted: Array


def _descend(layout: Layout, values: Values, start: _Start) -> tuple[Any, Descent]:
    own = functools.partial(values, start.case)
    margins = functools.partial(layout.margins, start.case)
    found = descend(own, margins, start.blank, start.reach, start.curvature, start.wanted)
    return start.case, found


class _Queue(NamedTuple):
    """The best optimum so far, and what is left to refine."""

    best: Found
    # The scan's minima, the rows between which it could evaluate, and which minima are waiting.
    minima: Minima
    ends: Array
    waiting: Array
    # The neighbours of the best optimum: their cases, their points, and which of them are waiting.
    nearby: tuple[Any, Array, Array] | None
    served: Array


class _Starts(NamedTuple):
    """A solver whose function refines a start, and gives its case and the local optimum."""

    layout: Layout
    scanner: Scanner
    nothing: Found
    valid: Array

    def init(self, walk: Walk) -> _Queue:
        nothing, minima = self.nothing, self.scanner.starts(walk)
        nearby = self.layout.neighbours(nothing.case, nothing.descent.point)
        # One descent runs even if the scan found nothing usable, to learn the model's reason.
        waiting = jnp.append(self.valid, jnp.isfinite(minima.score.violation[1:]))
        nearby = jax.tree.map(jnp.zeros_like, nearby)
        return _Queue(nothing, minima, walk.ends, waiting, nearby, jnp.zeros((), int))

    def trial(self, queue: _Queue) -> _Start:
        layout, case, minima = self.layout, self.nothing.case, queue.minima
        index, wanted = jnp.argmax(queue.waiting), queue.waiting.any()
        row, curvature = minima.row[index], minima.curvature[index] * (layout.size == 1)
        start = case, layout.candidate(case, row, minima.column[index])
        if layout.widening is not None:
            start = layout.widened(case, queue.ends, start[1])
        if queue.nearby is not None:
            cases, points, applies = queue.nearby
            start = select(wanted, start, take((cases, points), jnp.argmax(applies)))
            curvature, wanted = jnp.where(wanted, curvature, 0.0), wanted | applies.any()
        case, point = layout.settle(*start)
        reach, blank = layout.reach(case, row), self.nothing.descent._replace(point=point)
        return _Start(case, blank, reach, curvature / reach**2, wanted)

    def is_done(self, queue: _Queue) -> Array:
        left = queue.waiting.any() | (queue.nearby is not None and queue.nearby[2].any())
        return ~left | (queue.served >= _MAX_DESCENTS)

    def step(self, queue: _Queue, answer: tuple[Any, Descent], ended: Any = True) -> _Queue:
        """With the optimum in `answer`, if its refinement has `ended`."""
        layout, (case, descent), nearby = self.layout, answer, queue.nearby
        descent = descent._replace(point=layout.settle(case, descent.point)[1])
        best = better(layout, queue.best, Found(case, descent, score(descent.values)), ended)
        if nearby is not None:
            nearby = *nearby[:2], _without_first(nearby[2], ended & ~queue.waiting.any())
            improved = best.score.beats(queue.best.score, tie())
            nearby = select(improved, layout.neighbours(best.case, best.descent.point), nearby)
        waiting = _without_first(queue.waiting, ended)
        return _Queue(best, queue.minima, queue.ends, waiting, nearby, queue.served + ended)


def _without_first(waiting: Array, served: Any) -> Array:
    return waiting & ~(served & (np.arange(waiting.size) == jnp.argmax(waiting)))


class _Stage(NamedTuple):
    scanning: Array
    walk: Walk
    queue: _Queue
    # What is being refined once the scan is over.
    case: Any
    window: Window


class _ScanAndZoom(NamedTuple):
    """The scan and all the refinements as one solver, whose function evaluates a block of points.

    Each step advances both, and keeps the result of the one whose turn it is.
    """

    starts: _Starts

    def init(self) -> _Stage:
        starts, walk = self.starts, self.starts.scanner.init()
        return _Stage(starts.valid, walk, starts.init(walk), starts.nothing.case, Window.unset())

    def trial(self, stage: _Stage) -> tuple[Any, Array]:
        layout, scanner, nothing, _ = self.starts
        grid = jax.vmap(functools.partial(layout.candidate, nothing.case))
        scanned = nothing.case, grid(*scanner.trial(stage.walk))
        return select(stage.scanning, scanned, (stage.case, zoom.trial(stage.window)))

    def is_done(self, stage: _Stage) -> Array:
        return self.starts.is_done(stage.queue)

    def step(self, stage: _Stage, answer: tuple[Array, Any]) -> _Stage:
        starts, scanning = self.starts, stage.scanning
        walk = select(scanning, starts.scanner.step(stage.walk, score(answer[0])), stage.walk)
        window, descent = zoom.step(stage.window, *answer, starts.nothing.descent.multipliers.size)
        descent = descent._replace(outcome=within_range(descent.outcome))
        # A scan of one row, as for doing nothing, is the unset window: one point, many times.
        refining = ~scanning | (starts.layout.rows(starts.nothing.case) == 1)
        ended = refining & window.done
        queue, fresh = starts.step(stage.queue, (stage.case, descent), ended), starts.init(walk)
        waiting = jnp.where(refining, queue.waiting, fresh.waiting)
        queue = queue._replace(minima=fresh.minima, ends=fresh.ends, waiting=waiting)

        start = starts.trial(queue)
        margins = functools.partial(starts.layout.margins, start.case)
        reach = jnp.where(start.curvature > 0, _PARABOLA_ERROR, 1.0) * start.reach
        opened = start.case, zoom.init(margins, start.blank.point, reach)
        case, window = select(scanning | ended, opened, (stage.case, window))
        return _Stage(scanning & walk.goes_on, walk, queue, case, window)
