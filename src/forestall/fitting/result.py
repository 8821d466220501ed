"""What `fit` returns."""

from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from .._numerics.module import MATRIX, VECTOR, Module, as_count
from .._numerics.status import Status
from .._numerics.tracing import as_float, compiled, is_traced
from ..decisions.outcomes import as_table
from .charts import limits, place
from .templates import Whole

ModelT = TypeVar("ModelT")
_MAX_DRAWS = 10**9


class Fit(Module, Generic[ModelT]):
    """A maximum-likelihood estimate and its uncertainty. It prints as a table.

    Where `status.ok` is false the estimates are NaN, and so is everything computed from them.

    Attributes:
        model: The fitted law, process or model.
        noise: The law of the measurement error, for readings fitted with one. Otherwise None.
        covariance: That of the estimates, in the order of `names`, from the observed information.
        log_likelihood: Its value at the maximum.
        status: `OK`, `NO_MAXIMUM`, `NOT_CONVERGED` or `INVALID_INPUT`.
        names: The estimated parameters, such as `"onset.scale"`.
    """

    model: ModelT
    noise: Any
    covariance: Array = eqx.field(metadata=MATRIX)
    log_likelihood: Array
    status: Status
    names: tuple[str, ...] = eqx.field(static=True)
    _values: Array = eqx.field(metadata=VECTOR)
    _undetermined: Array = eqx.field(metadata=VECTOR)
    # The model with a chart in each estimated field, and the estimate in those coordinates.
    _charted: Whole
    _point: Array = eqx.field(metadata=VECTOR)
    _point_covariance: Array = eqx.field(metadata=MATRIX)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, `2 * (free parameters - log_likelihood)`. Lower is better."""
        return 2 * (self._point.shape[-1] - self.log_likelihood)

    @property
    def estimates(self) -> dict[str, Array]:
        """The estimated parameters by name."""
        return self._by_name(self._values)

    @property
    def standard_error(self) -> dict[str, Array]:
        """The standard error of each estimate, by name."""
        return self._by_name(jnp.sqrt(jnp.diagonal(as_float(self.covariance), axis1=-2, axis2=-1)))

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters to blame for `NO_MAXIMUM`, in any data set of a batch."""
        marks = np.asarray(self._undetermined).reshape(-1, len(self.names))
        return tuple(name for index, name in enumerate(self.names) if marks[:, index].any())

    def confidence_interval(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """The lower and upper confidence limit of each estimate, by name.

        These are Wald intervals on the scale of the search: the logarithm of a positive
        parameter, and the arcsine of a probability's root. They stay within the valid range.
        With few failures, prefer `profile_interval`.
        """
        low, high = map(self._by_name, _limits(self, normal_width(level)))
        return {name: (low[name], high[name]) for name in self.names}

    def sample(self, key: Array, n: int) -> ModelT:
        """Draw `n` plausible models as one batch, on a new first axis.

        The draws are normal on the scale of `confidence_interval`, so each is a valid model.

        Example:
            >>> lives = fitted.sample(jax.random.key(0), 1000)
            >>> jnp.quantile(lives.mean(), jnp.array([0.025, 0.975]))
        """
        return _draw(self, key, n=as_count("n", n, 1, _MAX_DRAWS)).model

    def sample_noise(self, key: Array, n: int) -> Any:
        """The noise laws that go with the models that `sample` draws from the same key."""
        return _draw(self, key, n=as_count("n", n, 1, _MAX_DRAWS)).noise

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Columns for a data frame, with one row for each parameter of each data set."""
        low, high = _limits(self, normal_width(level))
        error = np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))
        columns = {"estimate": self._values, "standard_error": error, "low": low, "high": high}
        names = np.broadcast_to(np.array(self.names), self._values.shape)
        return {key: np.ravel(column) for key, column in ({"parameter": names} | columns).items()}

    def _by_name(self, values: Array) -> dict[str, Array]:
        return {name: values[..., index] for index, name in enumerate(self.names)}

    def __repr__(self) -> str:
        title = f"Fit: {type(self.model).__name__}"
        if is_traced(self) or not isinstance(self._values, jax.Array | np.ndarray):
            return title
        if self._values.ndim > 1:
            return f"{title}, batch {self._values.shape[:-1]}\n  status  {self.status}"
        rows = []
        if self.status.ok:
            rows = [
                (name, f"{value:<11.6g} ± {error:<9.3g} 95 %: {low:.4g} to {high:.4g}")
                for name, value, error, low, high in zip(*self.to_dict().values(), strict=True)
            ]
            rows += [("falling", "True")] * getattr(self.model, "falling", False)
            rows += [("log_likelihood", f"{self.log_likelihood:.7g}"), ("aic", f"{self.aic:.7g}")]
        elif self.undetermined:
            rows = [("undetermined", ", ".join(self.undetermined))]
        return as_table(title, [*rows, ("status", self.status)])


def normal_width(level: float) -> float:
    """How many standard errors on each side of a normal estimate hold the probability `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must be in (0, 1), got {level}")
    return float(ndtri((1 + level) / 2))


@compiled
def _limits(fitted: Fit[Any], width: float) -> tuple[Array, Array]:
    return limits(fitted._charted, fitted._point, fitted._point_covariance, width)


@compiled
def _draw(fitted: Fit[Any], key: Array, *, n: int) -> Whole:
    normal = jax.random.normal(key, (n, *fitted._point.shape))
    root = jnp.linalg.cholesky(fitted._point_covariance)
    return place(fitted._charted, fitted._point + jnp.einsum("...ij,n...j->n...i", root, normal))
