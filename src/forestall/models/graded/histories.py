"""From each asset's past ratings and actions to the chance of each grade now, by Bayes' rule."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._base.input_warnings import warn
from ..._base.labelled import axes_of
from ..._base.tracing import as_float
from ...records.matching import is_numbered, per_unit, rows_of, tag_key, tags_of
from ...records.ratings import Ratings
from .action import Action
from .fleet import beside

_NO_REPORT = -1
# No register that is in use goes without a record for so many steps.
_STALE = 500


class Histories(NamedTuple):
    """Events in any order, each the effect of an action or a report from it.

    Attributes:
        units: The assets' names, or their positions if they have none.
        since: For each asset, the time at which its grade followed `start`, or None if unknown.
        unit: Each event's position in `units`.
        time: Its time in steps. Now is 0, so the past is negative.
        action: Its action's position.
        report: Its report, or `_NO_REPORT` for an effect.
        repaired: Whether some repair came between the asset's previous report and this one.
    """

    units: np.ndarray
    since: np.ndarray | None
    unit: np.ndarray
    time: np.ndarray
    action: np.ndarray
    report: np.ndarray
    repaired: np.ndarray


def from_lists(lists: Any, actions: dict[str, Action]) -> Histories:
    """Histories that list each step's action since `start`, alone or paired with its report."""
    if not isinstance(lists, Mapping | Sequence) or isinstance(lists, str) or not lists:
        raise TypeError(f"histories must be Ratings, or a list or dict of lists, got {lists!r}")
    named = dict(lists) if isinstance(lists, Mapping) else dict(enumerate(lists))
    places, events = {name: place for place, name in enumerate(actions)}, []
    for unit, (label, steps) in enumerate(named.items()):
        if isinstance(steps, str):
            raise TypeError(f"each asset's history must be a list of steps, got {steps!r}")
        for step, entry in enumerate(steps):
            is_pair = isinstance(entry, tuple | list) and len(entry) == 2
            name, report = entry if is_pair else (entry, None)
            where, time = f"the history of asset {label!r}, step {step}", step - len(steps)
            if not isinstance(name, str) or name not in places:
                raise ValueError(f"{where}: the action must be one of {[*places]}, got {name!r}")
            events.append((unit, time, places[name], _NO_REPORT))
            if report is not None:
                if report not in (reports := range(_reports(actions[name]))):
                    expected = f"one of {[*reports]}" if reports else "None, as it has no reading"
                    raise ValueError(f"{where}: {name!r} must report {expected}, got {report!r}")
                events.append((unit, time + 1, places[name], report))
    since = -np.array([len(steps) for steps in named.values()])
    columns = np.array(events, int).reshape(-1, 4).T
    units = _labels(named) if isinstance(lists, Mapping) else np.arange(len(named))
    return Histories(units, since, *columns, np.zeros(len(events), bool))  # pyright: ignore


def from_ratings(
    ratings: Ratings,
    actions: dict[str, Action],
    work: Any,
    now: Any,
    step: float,
    since: Any,
    by: Any,
) -> Histories:
    """Histories from `Ratings` and from a log of work."""
    if np.ndim(ratings.unit) != 1 or ratings.units is None:
        raise ValueError("advise takes one concrete set of ratings, not a batch")
    if now is None:
        raise ValueError("advise needs now=: today's date, year or ages, as in the ratings")
    if not 0 < step < np.inf:
        raise ValueError(f"step must be in (0, inf), got {step}")
    units, used = _labels(ratings.units), np.asarray(ratings._used)
    columns = ratings.unit, ratings.time, _raters(ratings, actions, by), ratings.grade
    events = [np.asarray(column)[used] for column in (*columns, ratings.repaired)]
    if work is not None:
        logged = _work(work, ratings, actions)
        events = [np.concatenate(pair) for pair in zip(events, logged, strict=True)]
    unit, time, *rest = events
    now = _for_each("now", now, ratings)
    since = None if since is None else _for_each("since", since, ratings)
    # Ratings may hold their times in float32.
    slack = 1e-6 * np.abs(time)
    outside = (time > now[unit] + slack) | (since is not None and time < since[unit] - slack)
    if outside.any():
        first = np.argmax(outside)
        raise ValueError(
            f"asset {units[unit[first]]!r} has a record at {time[first]:g}, which must not lie "
            f"after now={now[unit[first]]:g}" + ("" if since is None else " or before since=")
        )
    if since is not None and (since > now).any():
        raise ValueError(f"since must be at most now, got {since[np.argmax(since > now)]:g}")
    if (latest := np.min(now[unit] - time) / step) > _STALE:
        warn(
            f"the latest record of any asset lies {latest:,.0f} steps before now=. Check that now= "
            "and step= are on the scale of the ratings, and that a year does not stand for an age"
        )
    since = None if since is None else (since - now) / step
    return Histories(units, since, unit, np.minimum(time - now[unit], 0) / step, *rest)


def probabilities(
    histories: Histories, transitions: Any, actions: dict[str, Action], start: Any, restart: bool
) -> np.ndarray:
    """The chance of each grade now. The model's arrays may have a first axis for the assets."""
    count, grades = len(histories.units), transitions.shape[-1]

    def of(matrix: Any, units: np.ndarray) -> np.ndarray:
        matrix = np.maximum(np.asarray(matrix), 0)
        return np.broadcast_to(matrix, (count, *matrix.shape[-2:]))[units].astype(float)

    def age(units: np.ndarray, until: Any) -> None:
        steps, power = np.maximum(until - clock[units], 0), of(transitions, units)
        clock[units] = until
        while steps.any():
            moved = np.einsum("us,ust->ut", belief[units], power)
            belief[units] = np.where(steps[:, None] % 2, moved, belief[units])
            units, power, steps = units[steps > 1], power[steps > 1], steps[steps > 1] // 2
            power = power @ power

    # A rating comes before the work of the same date, which it may have prompted.
    order = np.lexsort((histories.report == _NO_REPORT, histories.time, histories.unit))
    unit, time, action, report, repaired = (column[order] for column in histories[2:])
    place, step = np.arange(len(unit)) - np.searchsorted(unit, unit), _nearest_step(time)
    belief, clock, worked = np.ones((count, grades)), np.zeros(count, int), np.zeros(count, bool)
    if histories.since is None:
        clock[unit[place == 0]] = step[place == 0]
    else:
        belief *= np.eye(grades)[0] if start is None else np.maximum(np.asarray(start), 0)
        clock = _nearest_step(histories.since)

    for turn in range(place.max(initial=-1) + 1):
        events = np.flatnonzero(place == turn)
        age(unit[events], step[events])
        for position, (name, taken) in enumerate(actions.items()):
            own = events[action[events] == position]
            done, read = unit[own[report[own] == _NO_REPORT]], own[report[own] != _NO_REPORT]
            if taken.effect is not None:
                belief[done] = np.einsum("us,ust->ut", belief[done], of(taken.effect, done))
                worked[done] = True
            if read.size:
                seen = unit[read]
                chance = of(taken.reading, seen)[np.arange(read.size), :, report[read]]
                known = belief[seen] * chance
                afresh = (repaired[read] & ~worked[seen]) | (restart & ~known.any(axis=1))
                known = np.where(afresh[:, None], chance, known)
                for event in read[~known.any(axis=1)]:
                    _refuse(histories.units.tolist()[unit[event]], name, report[event], time[event])
                belief[seen], worked[seen] = known / known.sum(axis=1, keepdims=True), False
    age(np.arange(count), 0)
    return belief / belief.sum(axis=1, keepdims=True)


def _refuse(unit: Any, action: str, report: Any, time: Any) -> NoReturn:
    raise ValueError(
        f"asset {unit!r}: report {report} of {action!r}, {abs(time):g} steps ago, is impossible "
        "after the records before it. If a repair went unrecorded, add it, or pass restart=True "
        "to start that asset's history afresh there"
    )


def _nearest_step(time: np.ndarray) -> np.ndarray:
    return np.floor(time + 0.5).astype(int)


def _reports(action: Action) -> int:
    return 0 if action.reading is None else action.reading.shape[-1]


def _labels(names: Any) -> np.ndarray:
    return np.fromiter(names, object, len(names))


def _for_each(name: str, value: Any, ratings: Ratings) -> np.ndarray:
    """A time for each asset, from one time, a list, or a mapping or a Series by name."""
    units, given = _labels(tags_of(ratings)), per_unit(name, value, ratings)
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()
    times = np.asarray(ratings._on_scale(name, given, np.arange(len(units))))
    if times.dtype.kind not in "fiu" or times.shape not in ((), units.shape):
        raise ValueError(
            f"{name} must be a time like those of the ratings, or one for each of "
            f"{len(units)} assets, got {value!r}"
        )
    if not np.isfinite(times).all():
        raise ValueError(f"{name} must be finite, got {value!r}")
    return np.broadcast_to(times, units.shape).astype(float)


def _positions(title: str, cells: Any, names: Sequence[Any], expected: str) -> np.ndarray:
    places = {tag_key(name): place for place, name in enumerate(names)}
    found = np.array([places.get(tag_key(cell), -1) for cell in _labels(cells)], int)
    for row in np.flatnonzero(found < 0):
        raise ValueError(f"{title}, row {row}: {_labels(cells)[row]!r} is not {expected}")
    return found


def _raters(ratings: Ratings, actions: dict[str, Action], by: Any) -> np.ndarray:
    """The position of the action whose reading gave each rating."""
    names, reports = list(actions), len(ratings.order)
    able = [name for name in names if _reports(actions[name]) == reports]
    expected = f"one of the actions whose reading has the ratings' {reports} reports: {able}"
    if by is None and able:
        readings = [actions[name].reading for name in able]
        by = able[0] if all(np.array_equal(readings[0], each) for each in readings) else None  # pyright: ignore
    if by is None or not able or (isinstance(by, str) and by not in able):
        raise ValueError(f"rated_by must be {expected}, got {by!r}")
    if isinstance(by, str):
        return np.full(ratings.unit.shape, names.index(by))
    rows, table = np.asarray(ratings._row), rows_of(ratings)
    if table is not None:
        by = beside("rated_by", by, table.axis, _labels(tags_of(ratings))[table.owners])
    if len(by) <= rows.max():
        raise ValueError(f"rated_by must have a name for each row of the ratings, got {len(by)}")
    # The rows that were dropped may be blank.
    cells = np.where(np.isin(np.arange(len(by)), rows), _labels(by), able[0])
    places = np.array([names.index(name) for name in able])
    return places[_positions("rated_by", cells, able, expected)[rows]]


def _work(work: Any, ratings: Ratings, actions: dict[str, Action]) -> list[np.ndarray]:
    """The events of a log of work."""
    if isinstance(work, tuple | list) and len(work) == 3 and np.ndim(work[0]) == 1:
        rows = next((axes[0] for axes in map(axes_of, work) if axes), None)
        rows = rows if axes_of(work[0]) or rows is None or is_numbered(rows) else None
        work = [work[0], *(beside("work", column, rows, _labels(work[0])) for column in work[1:])]
    if not isinstance(work, tuple | list) or len(work) != 3 or len({*map(np.shape, work)}) != 1:
        raise ValueError("work must be three columns of one length: (unit, time, action)")
    unit = _positions("the units of work", work[0], tags_of(ratings), "one of the rated units")
    action = _positions("the actions of work", work[2], [*actions], f"one of {[*actions]}")
    time = np.asarray(ratings._on_scale("the times of work", work[1], unit))
    if time.dtype.kind not in "fiu":
        raise ValueError(f"the times of work must be like those of the ratings, got {time.dtype}")
    for row in np.flatnonzero(~np.isfinite(time)):
        raise ValueError(f"the times of work, row {row}: {time[row]} is not a time")
    # Ratings are in the working precision, and work of the same date must not come before them.
    time = np.asarray(as_float(time))
    return [unit, time, action, np.full(len(unit), _NO_REPORT), np.zeros(len(unit), bool)]
