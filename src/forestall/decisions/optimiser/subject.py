"""What the optimiser works on."""

from typing import Any, Protocol


class Subject(Protocol):
    """A model, or an ensemble of draws of one model for which a single policy has to serve."""

    def evaluate(self, policy: Any) -> Any:
        """The outcome of a policy."""

    def default_space(self) -> Any:
        """Where the search starts, for one element."""

    def _draws(self) -> Any:
        """The model itself, or an ensemble's batch of draws."""

    def _with_draws(self, models: Any) -> Any:
        """The same subject, with other draws."""

    def _typical(self) -> Any:
        """The model itself, or the draw that stands for an ensemble."""
