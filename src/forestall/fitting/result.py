"""What `fit` returns."""

from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import ndtri

from .._base.display import Table, Tabular
from .._base.module import MATRIX, VECTOR, Module, as_count, require_concrete
from .._base.status import Status
from .._base.tracing import as_float, is_traced
from .._runtime.batching import Batched
from .._runtime.programs import compiled
from ..laws import Law
from ..records.columns import on_host
from ..records.lifetimes import Lifetimes
from ..records.repairs import note_repairs
from . import threshold, weibayes
from .draws import draw
from .likelihoods.lifetimes import thresholds
from .likelihoods.unfailed import unfailed_levels
from .templates import Peak, Whole, without_starts
from .transforms import limits, transforms_of

ModelT = TypeVar("ModelT", covariant=True)
M = TypeVar("M")
_MAX_DRAWS = 10**9
_limits = compiled(limits)


class Fit(Tabular, Module, Generic[ModelT]):
    """A maximum-likelihood estimate and its uncertainty. It prints as a table.

    Where `status.ok` is false the estimates are NaN, and so is everything computed from them.

    Attributes:
        model: The fitted law, process or model.
        noise: The law of the measurement error, for readings fitted with one. Otherwise None.
        covariance: That of the estimates, in the order of `names`, from the observed information.
        log_likelihood: Its value at the maximum.
        status: `OK`, `LOWER_BOUND`, `NO_MAXIMUM`, `NOT_CONVERGED` or `INVALID_INPUT`.
        names: The estimated parameters, such as `"onset.scale"`.
    """

    model: ModelT
    noise: Law | None
    covariance: Array = eqx.field(metadata=MATRIX)
    log_likelihood: Array
    status: Status
    names: tuple[str, ...] = eqx.field(static=True)
    _values: Array = eqx.field(metadata=VECTOR)
    _undetermined: Array = eqx.field(metadata=VECTOR)
    # The model with a transform in each estimated field, and the estimate in those coordinates.
    _transformed: Whole
    _point: Array = eqx.field(metadata=VECTOR)
    _point_covariance: Array = eqx.field(metadata=MATRIX)
    _records: Any

    def __check_init__(self) -> None:
        # A fit that is loaded gets from its records what a file does not hold.
        if self._records is not None:
            old = self._transformed
            unfailed = unfailed_levels(without_starts(old).model, self._records)
            whole = Whole(old.model, old.noise, old.own_levels, old.mean_level, unfailed)
            object.__setattr__(self, "_transformed", whole)
            self._note_repairs(self.model)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, `2 * (free parameters - log_likelihood)`. Lower is better."""
        return as_float(2 * (self._point.shape[-1] - on_host(self.log_likelihood)))

    @property
    def estimates(self) -> dict[str, Array]:
        """The estimated parameters by name."""
        return self._by_name(self._values)

    @property
    def standard_error(self) -> dict[str, Array]:
        """The standard error of each estimate, by name."""
        return self._by_name(self._errors())

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters to blame for `NO_MAXIMUM`, in any data set of a batch."""
        marks = np.asarray(self._undetermined).reshape(-1, len(self.names))
        return tuple(name for index, name in enumerate(self.names) if marks[:, index].any())

    def confidence_interval(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """The lower and upper confidence limit of each estimate, by name.

        These are Wald intervals on the scale of the search: the logarithm of a positive
        parameter, and the arcsine of a probability's root. They stay within the valid range.
        With few failures, prefer `profile_interval`. With none and the shape given, the scale has
        the one-sided Weibayes limit, and no upper one. A fit with the threshold of `Shifted` gets
        limits from the profile likelihood, since its estimates are far from normal.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            For each parameter's name, its two limits.
        """
        low, high = map(self._by_name, self._limits(level))
        return {name: (low[name], high[name]) for name in self.names}

    def sample(self, key: Array, n: int) -> ModelT:
        """Draw `n` plausible models as one batch, on a new first axis.

        The draws follow the likelihood, also with few failures: the quantiles of anything
        computed from them are close to its profile-likelihood limits. Each is a valid model.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            n: The number of draws.

        Returns:
            A law, process or model whose parameters have a first axis of length `n`.

        Examples:
            >>> lives = fitted.sample(jax.random.key(0), 1000)
            >>> jnp.quantile(lives.mean(), jnp.array([0.025, 0.975]))
        """
        return self._note_repairs(self._draw(key, n).model)

    def sample_noise(self, key: Array, n: int) -> Law | None:
        """The noise laws that go with the models that `sample` draws from the same key.

        Args:
            key: The key that was given to `sample`.
            n: The number of draws.

        Returns:
            A batch of `Normal` laws, or None if no noise was fitted.
        """
        return self._draw(key, n).noise

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Columns for a data frame or for JSON, with a row for each parameter of each data set.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The columns `parameter`, `estimate`, `standard_error`, `low` and `high`.
        """
        require_concrete(self, "to_dict", "Return the fit, and convert it then.")
        low, high = self._limits(level)
        error = self._errors()
        columns = {"estimate": self._values, "standard_error": error, "low": low, "high": high}
        names = np.broadcast_to(np.array(self.names), self._values.shape)
        columns = {"parameter": names} | columns
        return {key: _Column(column) for key, column in columns.items()}  # pyright: ignore[reportAbstractUsage]

    def _by_name(self, values: Any) -> dict[str, Array]:
        values = on_host(values)
        return {name: as_float(values[..., index]) for index, name in enumerate(self.names)}

    def _limits(self, level: float) -> tuple[Array, Array]:
        whole, peak = self._template_and_peak()
        ends = _limits(self._transformed, self._point, self._point_covariance, normal_width(level))
        if isinstance(self._records, Lifetimes) and thresholds(whole):
            return threshold.limits(whole, self._records, peak, self.model, level, ends)
        return self._or_bound(whole, level, ends)

    def _or_bound(self, whole: Whole, level: float, ends: Any) -> Any:
        if not weibayes.occurs(whole, self.status):
            return ends
        return weibayes.limits(self.model, self.status, level, ends)

    def _errors(self) -> Any:
        return on_host(self.covariance).diagonal(axis1=-2, axis2=-1) ** 0.5

    def _template_and_peak(self) -> tuple[Whole, Batched]:
        """The model with `Unknown` in the estimated fields, and the maximum of each data set."""
        transforms = [transform for _, transform, _ in transforms_of(self._transformed)]
        peak = Peak(transforms, self._point, self._point_covariance, self.log_likelihood)
        return without_starts(self._transformed), Batched(peak, self.log_likelihood.ndim)

    def _note_repairs(self, model: M) -> M:
        return note_repairs(model, isinstance(self._records, Lifetimes) and self._records._repaired)

    def _draw(self, key: Array, n: int) -> Whole:
        whole, peak = self._template_and_peak()
        drawn = draw(whole, self._records, peak, key, as_count("n", n, 1, _MAX_DRAWS))
        if weibayes.occurs(whole, self.status):
            return Whole(weibayes.draws(self.model, self.status, key, drawn.model))
        return drawn

    def _table(self) -> Table:
        title = f"Fit: {type(self.model).__name__}"
        if is_traced(self) or not isinstance(self._values, jax.Array | np.ndarray):
            return Table(title, [])
        if self._values.ndim > 1:
            return Table(f"{title}, batch {self._values.shape[:-1]}", [("status", self.status)])
        rows: list[tuple[Any, ...]] = []
        if on_host(self.status).ok:
            rows = [
                (name, f"{value:.6g}", f"± {error:.3g}", f"95 %: {low:.4g} to {high:.4g}")
                for name, value, error, low, high in zip(*self.to_dict().values(), strict=True)
            ]
            rows += [("falling", "True")] * getattr(self.model, "falling", False)
            rows += [("start", "each unit's own level")] * bool(self._transformed.own_levels)
            rows += [("log_likelihood", f"{self.log_likelihood:.7g}"), ("aic", f"{self.aic:.7g}")]
        elif self.undetermined:
            rows = [("undetermined", ", ".join(self.undetermined))]
        return Table(title, [*rows, ("status", self.status)])


class _Column(NDArrayOperatorsMixin, list[Any]):  # pyright: ignore[reportIncompatibleMethodOverride]
    """A list, which `json` can write, that computes and indexes as a NumPy array does."""

    def __init__(self, values: Any) -> None:
        super().__init__(np.ravel(values).tolist())

    def __eq__(self, other: Any) -> Any:
        return list(self) == list(other) if isinstance(other, list) else np.array(self) == other

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index) if isinstance(index, int) else np.array(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.array(self), name)


def normal_width(level: float) -> float:
    """How many standard errors on each side of a normal estimate hold the probability `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must be in (0, 1), got {level}")
    return float(ndtri((1 + level) / 2))
