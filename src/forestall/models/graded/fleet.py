"""Which asset each row of a batch of models, of grade probabilities or of a log belongs to."""

import weakref
from typing import Any, TypeVar

import jax
import numpy as np

from ..._base.input_warnings import first_few, warn
from ..._base.labelled import Axis, axes_of, check_axes, has_labels, noted_axes, with_axes
from ...records.matching import is_numbered, matched, per_unit, tag_key
from ...records.ratings import Ratings
from .checks import require_one_each
from .results import GradeAdvice

T = TypeVar("T")

# The ratings behind each piece of advice, by its column of units. A parameter may be a column of
# their table, which only they can match.
_SOURCES: dict[int, Ratings] = {}


def note_source(advice: GradeAdvice, ratings: Ratings) -> None:
    """Remember the ratings for as long as the advice lives."""
    _SOURCES[id(advice.unit)] = ratings
    weakref.finalize(advice.unit, _SOURCES.pop, id(advice.unit), None)


def in_order(tree: T, units: np.ndarray, ratings: Ratings | None) -> T:
    """A model or policy with an element for each asset in order, or one for all.

    Assets without tags have their positions for `units`, as integers and not as objects.
    """
    try:
        tree = (
            matched(tree, units.tolist() if ratings is None else ratings)
            if units.dtype == object
            else tree
        )
    except ValueError:
        if not has_labels(jax.tree.leaves(tree)):
            require_one_each(tree, len(units))
        raise
    require_one_each(tree, len(units))
    return tree


def for_assets(model: T, assets: Any, count: int) -> tuple[T, np.ndarray]:
    """The model in the order of some advice or of rows of probabilities, and the assets' names."""
    own = [axis for leaf in jax.tree.leaves(model) for axis in noted_axes(leaf)]
    units, ratings = np.arange(count), None
    if isinstance(assets, GradeAdvice):
        units, ratings = assets.unit, _SOURCES.get(id(assets.unit))
        has_words = not all(tag_key(tag).isdigit() for tag in units)
        if ratings is None and own and has_words and all(map(is_numbered, own)):
            warn(
                "the model's rows have numbers and no tags, so they are read in the order of the "
                f"advice ({first_few(units)}). To be sure, index its parameters by the tags"
            )
    elif (axes := axes_of(assets)) and axes[0].labels is not None:
        if is_numbered(axes[0]):
            check_axes([axes[:1], *((axis,) for axis in own)])
        else:
            units = axes[0].labels.astype(object)
    return in_order(model, units, ratings), units


def beside(name: str, column: Any, rows: Axis | None, units: Any) -> Any:
    """A column with an entry for each row of a table, whose labels are `rows`.

    The column's own labels may be those in another order, or the tags in the column `units`.
    """
    axes = axes_of(column)
    if not axes or (labels := axes[0].labels) is None:
        return column
    tags = [tag_key(tag) for tag in units]
    keys = [tag_key(label) for label in labels]
    own = [] if rows is None or rows.labels is None else [tag_key(x) for x in rows.labels]
    if keys in (own, tags):
        return column
    if set(keys) == set(own):
        tags = own
    elif is_numbered(axes[0]) or (len(keys) == len(tags) and not set(keys) & set(tags)):
        return column
    distinct, place = np.unique(tags, return_inverse=True)
    order = per_unit(name, with_axes(np.arange(len(keys)), axes), distinct.tolist())[place]
    return column.iloc[order] if hasattr(column, "iloc") else column[order]
