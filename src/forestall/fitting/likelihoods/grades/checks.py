"""Ratings that a process cannot have given, and estimates that ratings cannot give."""

import numpy as np

from ...._base.input_warnings import warn
from ...._base.tracing import is_traced
from ....degradation.grades import GradeProcess
from ....degradation.grades.names import Grade, Pairs
from ....records.histories import previous
from ....records.ratings import Ratings
from ...proportional_rates import ProportionalRates
from ...templates import is_unknown
from .forward import Model, process_of
from .transforms import least_ratio
from .visits import NEW, sources

# A message lists so many parameters.
_NAMED = 12


def check_match(model: Model, ratings: Ratings) -> None:
    """Raise unless the model and the ratings speak of the same grades and covariates."""
    process = process_of(model)
    if process.order != ratings.order:
        raise ValueError(f"the model's grades are {process.order}, got ratings of {ratings.order}")
    if isinstance(model, ProportionalRates) != (ratings.covariates is not None):
        raise ValueError("ratings with covariates need ProportionalRates, and vice versa")
    if isinstance(model, ProportionalRates) and ratings.covariates is not None:
        ours, theirs = model.reference.shape[-1], ratings.covariates.shape[-1]
        if ours != theirs or (model.names and ratings._names and model.names != ratings._names):
            raise ValueError(
                f"the model's covariates are {model.names or ours}, got {ratings._names or theirs}"
            )
    for grade in ratings.exact:
        if any(move[0] == grade for move in process.moves):
            raise ValueError(f"exact={grade!r} must be a final grade, but a move leads out of it")
        if any(grade in pair for pair in process.misreadings):
            raise ValueError(f"exact={grade!r} is seen as it happens, so it cannot be misread")
    if process.start is not None and not ratings._has_origin:
        raise ValueError("start= is the grade at age 0, so Ratings needs origin= to give ages")
    if process.p_first is None and needs_p_first(process, ratings):
        raise ValueError(
            "with misreadings, the true grade at a first rating is unknown: give the process "
            "p_first=, or start= if no unit was repaired"
        )


def needs_p_first(process: GradeProcess, ratings: Ratings) -> bool:
    """Whether some history may begin in a true grade that neither a rating nor `start` gives."""
    repaired = is_traced(ratings.repaired) or bool(np.any(ratings.repaired))
    return bool(process.misreadings) and (process.start is None or repaired)


def check_histories(process: GradeProcess, ratings: Ratings) -> None:
    """Raise at the first rating that no rates and no chances of misreading can explain."""
    if is_traced(ratings):
        return
    size, source = len(process.order), sources(process, ratings).ravel()
    grade, time = np.ravel(ratings.grade), np.ravel(ratings.time)
    reaches = np.linalg.matrix_power(links(process, process.moves), size)
    explains = links(process, process.misreadings).T
    possible = explains[grade]
    if process.start is not None and not is_traced(process.start):
        new = np.reshape(process.start, (-1, size)).any(axis=0)
        rows = np.flatnonzero(source == NEW)
        possible[rows] &= np.where(time[rows, None] > 0, new @ reaches, new)
    bad = np.asarray(~possible.any(axis=1))
    cause = "has a first rating that cannot follow from start=, the grade at age 0"
    ratings._refuse("grade", bad.reshape(ratings.grade.shape) & ratings._used, cause)

    # The true grades that each history leaves possible, for all units at once.
    follows = np.append((source >= 0) & np.ravel(ratings._used), False)
    rows = np.flatnonzero(follows[1:] & ~follows[:-1]) + 1
    while rows.size:
        left = possible[rows] & (possible[rows - 1] @ reaches)
        bad[rows] = ~left.any(axis=1)
        possible[rows] = np.where(bad[rows, None], possible[rows], left)
        rows = rows[follows[rows + 1]] + 1
    if not bad.any():
        return
    before, after = (process.order[code[bad.argmax()]] for code in (source, grade))
    cause = f"goes from {before!r} to {after!r}, which "
    cause += "the moves and misreadings" if process.misreadings else "the moves"
    cause += " cannot explain" + " after its earlier ratings" * bool(process.misreadings)
    if np.all(grade[bad] > source[bad]):
        cause += ". Add the move to moves="
    else:
        cause += (
            ". A grade that improves is an unrecorded repair or a misreading, so choose: "
            'Ratings(..., repaired="if improved") leaves out those intervals, '
            'fit(..., misreadings="adjacent") or a list of pairs estimates the mistakes, and '
            "fit(..., moves=) can allow a real recovery. Check too that order= runs from best to "
            "worst"
        )
    ratings._refuse("grade", bad.reshape(ratings.grade.shape), cause)


def links(process: GradeProcess, pairs: Pairs) -> np.ndarray:
    """Whether two grades are the same, or one of these pairs."""
    return process._places(pairs).any(axis=0) | np.eye(len(process.order), dtype=bool)


def explain_undetermined(model: Model, ratings: Ratings, names: tuple[str, ...]) -> None:
    """Raise for one data set's parameters that have no estimate, with the likely cause."""
    process = process_of(model)
    source = np.where(ratings._used, sources(process, ratings), NEW - 1)
    advice = "Hold it, or fit a simpler model"
    if any(name.startswith("coefficients") for name in names):
        advice = (
            "A covariate may be constant, repeat another, or have a level with too few moves. "
            'Leave it out, or give it fewer coefficients with effects="shared"'
        )
    if not np.any(source >= NEW):
        advice = (
            "No unit has two ratings without a repair between them. If the times are ages, give "
            f"the grade of a new unit, as in start={process.order[0]!r}"
        )
    else:
        for label, move in zip(process._labels("rates"), process.moves, strict=True):
            if any(name.endswith(f"rates[{label}]") for name in names):
                advice = _about_move(process, move, source, np.asarray(ratings.grade)) or advice
                break
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    raise ValueError(f"the ratings cannot determine {', '.join(names[:_NAMED])}{more}. {advice}")


def _about_move(
    process: GradeProcess, move: tuple[Grade, Grade], source: np.ndarray, grade: np.ndarray
) -> str:
    here, there = map(process.order.index, move)
    remedy = "Leave the move out of moves=, or merge the grades"
    if not np.any((grade == here) & (source >= NEW)) and not np.any(source == here):
        return (
            f"No unit is seen in {move[0]!r}. Merge it with a neighbour, or leave it out of order="
        )
    if not np.any((source == here) & (grade == here)) and np.any(source == here):
        return f"No unit is seen to stay in {move[0]!r}, so any high rate fits. Merge the grades"
    if not np.any((source == here) & (grade == there)):
        return f"No unit is seen to go from {move[0]!r} to {move[1]!r}. {remedy}"
    return f"Other moves may explain the ratings as well. {remedy}"


def warn_of_hidden_mistakes(process: GradeProcess, ratings: Ratings) -> None:
    """Warn if misreadings are estimated after their evidence was put down to repairs."""
    if is_traced(ratings) or not is_unknown(process.p_misread):
        return
    improved = ratings._used & ~ratings._first & (ratings.grade < previous(ratings.grade, 0))
    if np.any(improved) and np.array_equal(improved, ratings.repaired):
        warn(
            "every improvement is marked as a repair, so none is left to show the misreadings. "
            "Mark only those that are too large to be mistakes, in a column for repaired="
        )


def warn_of_edges(model: ProportionalRates, spans: np.ndarray) -> None:
    """Warn of fitted coefficients that stand for infinite ones."""
    edge = np.abs(np.asarray(model.coefficients) * spans) > -np.log(2 * least_ratio())
    labels = np.array(model._labels("coefficients"))[edge.reshape(-1, edge.shape[-1]).any(axis=0)]
    if labels.size:
        warn(
            f"coefficients[{'], ['.join(labels)}]: the likelihood is highest if one of the two "
            "groups never makes the move, so the estimate stands for an infinite one. Read its "
            "confidence interval, or give fewer coefficients with effects="
        )
