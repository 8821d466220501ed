"""How every search hands over what it found."""

from typing import Any

import equinox as eqx

from ..._base.module import replace
from ..._base.status import Status, first_status
from ..._base.trees import select
from ..._runtime.derivatives import batched_like
from ..._runtime.programs import library_settings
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
