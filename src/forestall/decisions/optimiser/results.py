"""How every search hands over what it found."""

from typing import Any

import equinox as eqx

from ..._numerics.derivatives import batched_like
from ..._numerics.module import replace
from ..._numerics.programs import library_settings
from ..._numerics.status import Status, first_status
from ..._numerics.trees import select
from ..outcomes import Optimum


def as_optimum(policy: Any, outcome: Any, status: Status) -> Optimum[Any]:
    """The result of a search that ended in `status`. It and its outcome fail together."""
    status = first_status((status.ok & ~outcome.status.ok, outcome.status), otherwise=status)
    outcome = replace(outcome, status=select(status.ok, outcome.status, status))
    return Optimum(policy, outcome, status)


@eqx.filter_custom_jvp
def known_outcome(outcome: Any, model: Any, policy: Any) -> Any:
    """The outcome that the search saw. Only its derivative compiles the model once more."""
    return batched_like(outcome, (outcome, model, policy))


@known_outcome.def_jvp
@library_settings()
def _known_outcome_jvp(primals: Any, tangents: Any) -> Any:
    def evaluate(model: Any, policy: Any) -> Any:
        return batched_like(model.evaluate(policy), primals)

    return eqx.filter_jvp(evaluate, primals[1:], tangents[1:])
