"""What happens to a unit, one event at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike


class Event(NamedTuple):
    """The next thing that happens to a unit, and the time that leads up to it.

    The unit works for `uptime`, and then stands failed for `downtime`. Then the event happens, and
    its work stops the unit for the model's repair times. A model's `next_event` returns one.

    Attributes:
        uptime: The working time since the last event. It is infinite if nothing more ever happens.
        inspections: How many inspections are made. The last of them is the event.
        preventive: How many replacements or repairs are made of what has not failed.
        failures: How many are made of what has failed.
        renews: Whether the unit is as new afterwards, which ends its cycle.
        downtime: The time after `uptime` for which a failure goes unnoticed.
        interval: The time between the inspections, if there are several.
        stop: A further time for which the work stops the unit.
        cost: A payment besides those for which the model's `costs` have a price.
        means: What the event adds to each of the means that the model's `expectations` gives.

    Examples:
        >>> Event(uptime=120.0, failures=1, renews=True)
    """

    uptime: ArrayLike
    inspections: ArrayLike = 0.0
    preventive: ArrayLike = 0.0
    failures: ArrayLike = 0.0
    renews: ArrayLike = False
    downtime: ArrayLike = 0.0
    interval: ArrayLike = 0.0
    stop: ArrayLike = 0.0
    cost: ArrayLike = 0.0
    means: Any = None


def as_floats(event: Event) -> Any:
    """The event with a float array in every field, and a boolean one in `renews`."""
    floats = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), event)
    return floats._replace(renews=jnp.asarray(event.renews, bool))
