"""The base of every law: the public methods, and their fallbacks from a survival function."""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.module import Module, convert_plain_fields, is_valid
from .._base.tracing import as_float, float_info
from .._numerics.roots import find_root
from .._numerics.special import log_one_minus_exp, log_or_minus_inf, one_minus_exp
from .._runtime.batching import Batched, batch_shape, map_batch, require_room
from .._runtime.programs import compiled
from .formula import Formula
from .kinks import find_kinks
from .survival_integral import SurvivalIntegral

_CHUNK = 1 << 12


class Law(Module):
    """A probability law. Its parameters broadcast with each other and with the arguments.

    For a law of your own, define `sf` or `logsf` for one age t ≥ 0. The density follows by
    differentiation, the quantiles by a root search and the means by quadrature. `logsf` is the
    better choice, since `sf` rounds to 1 where failure is very unlikely.

        class Lomax(fs.Law):
            shape: float
            scale: float

            def logsf(self, t):
                return -self.shape * jnp.log1p(t / self.scale)

    A law may be defective: `sf(inf)` is then the chance that the event never happens. Set the
    class attribute `signed = True` if the formula holds for negative values too. Where a law
    stands for a duration, its mass below 0 counts as 0.
    """

    signed: ClassVar[bool] = False
    _formula: ClassVar[Formula | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        written = {name: vars(cls)[name] for name in ("sf", "logsf") if name in vars(cls)}
        if written and cls._has_kernels():
            raise TypeError(f"{cls.__name__} must derive from Law to define its own survival")
        # The public methods stay in front of a formula, to compile it and guard its edges.
        for name, function in written.items():
            cls._formula = Formula(function, is_log=name == "logsf")
            delattr(cls, name)
        if "density_breakpoints" in vars(cls) and not cls._is_built_in():
            given = cls.density_breakpoints
            cls.density_breakpoints = functools.wraps(given)(  # pyright: ignore
                lambda law: jnp.ravel(as_float(given(law)))
            )

    @classmethod
    def _described(cls) -> str:
        return f"{super()._described()}, such as Weibull(shape=3.0, scale=45.0)"

    @classmethod
    def _has_kernels(cls) -> bool:
        return cls._sf is not Law._sf or cls._logsf is not Law._logsf

    def __check_init__(self) -> None:
        if self._formula is None and not self._has_kernels():
            raise TypeError(f"{type(self).__name__} must define sf or logsf")
        convert_plain_fields(self)

    def sf(self, t: ArrayLike) -> Array:
        """The survival function, P(T > t).

        Args:
            t: The ages, which broadcast with the parameters.

        Returns:
            The chance of surviving each age.
        """
        return _at(self, as_float(t), kernel="_sf")

    def cdf(self, t: ArrayLike) -> Array:
        """The distribution function, P(T ≤ t).

        Args:
            t: The ages, which broadcast with the parameters.

        Returns:
            The chance of having failed by each age.
        """
        return _at(self, as_float(t), kernel="_cdf")

    def pdf(self, t: ArrayLike) -> Array:
        """The density.

        Args:
            t: The ages, which broadcast with the parameters.

        Returns:
            The density at each age.
        """
        return _at(self, as_float(t), kernel="_pdf")

    def logsf(self, t: ArrayLike) -> Array:
        """The logarithm of `sf`, which is minus the cumulative hazard.

        Args:
            t: The ages, which broadcast with the parameters.

        Returns:
            A value that stays accurate where `sf` underflows.
        """
        return _at(self, as_float(t), kernel="_logsf")

    def logcdf(self, t: ArrayLike) -> Array:
        """The logarithm of `cdf`.

        Args:
            t: The ages, which broadcast with the parameters.

        Returns:
            A value that stays accurate where `cdf` underflows.
        """
        return _at(self, as_float(t), kernel="_logcdf")

    def logpdf(self, t: ArrayLike) -> Array:
        """The logarithm of `pdf`.

        Args:
            t: The ages, which broadcast with the parameters.

        Returns:
            A value that stays accurate where `pdf` underflows.
        """
        return _at(self, as_float(t), kernel="_logpdf")

    def hazard(self, t: ArrayLike) -> Array:
        """The failure rate of the survivors, `pdf(t) / sf(t)`.

        Args:
            t: The ages, which broadcast with the parameters.

        Returns:
            Failures per unit of time, at each age.
        """
        return _at(self, as_float(t), kernel="_hazard")

    def ppf(self, p: ArrayLike) -> Array:
        """The least t with `cdf(t)` ≥ p. It is inf if there is none, and NaN outside [0, 1].

        Args:
            p: The shares that have failed.

        Returns:
            The ages. `ppf(0.1)` is the B10 life.
        """
        return _at(self, as_float(p), kernel="_ppf")

    def isf(self, q: ArrayLike) -> Array:
        """The least t with `sf(t)` ≤ q. Unlike `ppf(1 - q)`, it is accurate for tiny q.

        Args:
            q: The shares that survive.

        Returns:
            The ages.
        """
        return _at(self, as_float(q), kernel="_isf")

    def mean(self) -> Array:
        """The expected value. It is inf where it diverges.

        Returns:
            One value for each element of the batch.
        """
        return _mean(self)

    def restricted_mean(self, t: ArrayLike) -> Array:
        """The integral of `sf` over (0, t): the mean time survived up to t, which may be inf.

        Args:
            t: The ages, which broadcast with the parameters.

        Returns:
            A time, for each age.
        """
        whole = isinstance(t, float) and t == jnp.inf and not self.signed
        if whole and type(self)._mean is not Law._mean:
            return _mean(self)
        return _at(self, as_float(t), kernel="_restricted_mean")

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, with the axes of `shape` before those of the parameters.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            shape: How many to draw for each element of the batch.

        Returns:
            The drawn values.
        """
        return _sample(self, key, shape=as_shape(shape))

    # What the models ask of a law. These take arrays, check nothing and are not compiled. The
    # defaults serve any law, and a subclass may override them to be faster or more exact.

    def density_breakpoints(self) -> Array:
        """Say where the density jumps or has a kink, so that integrals are cut there.

        By default they are read off the formula: where a `jnp.minimum`, `maximum`, `abs`, `interp`
        or a comparison first switches over. Override this for any others, such as those of a
        loop or of `jnp.floor`. Without them, a model's derivatives and optima are wrong.

        Returns:
            For a law without batch axes, a vector of ages whose length does not depend on the
                parameters. An unused entry is inf.
        """
        return jnp.zeros(0) if self._formula is None else _kinks(self)

    def support_bounds(self) -> tuple[ArrayLike, ArrayLike]:
        """Say between which values the law lies.

        Returns:
            The least and the greatest value, which may be infinite.
        """
        return -jnp.inf if self.signed else 0.0, jnp.inf

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        """Compute both tails together, for a law in which they share work.

        Args:
            t: The ages.

        Returns:
            `cdf(t)` and `sf(t)`.
        """
        return self.cdf(t), self.sf(t)

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        """Compute the three functions that a model's innermost loop needs together.

        The density may be anything at the very start of the support. Only derivatives in forward
        mode need to be finite.

        Args:
            t: The ages.

        Returns:
            `pdf(t)`, `sf(t)` and `cdf(t)`.
        """
        return self.pdf(t), self.sf(t), self.cdf(t)

    def with_tables(self) -> "Law":
        """Do any costly set-up once, before a model calls the law many times.

        Returns:
            An equal law.
        """
        return self

    def restricted_mean_function(self) -> Callable[[Array], Array]:
        """Prepare `restricted_mean` for many calls, integrating `sf` once if need be.

        Returns:
            For a law without batch axes, a function of the age.
        """
        own = type(self).restricted_mean, type(self)._restricted_mean
        if own != (Law.restricted_mean, Law._restricted_mean):
            return self.restricted_mean
        law = self.with_tables()
        table = _tabulate(law)
        return lambda t: _look_up(law, table, as_float(t))

    # The kernels below broadcast, and may return anything for NaN or invalid input. A built-in
    # law overrides `_logsf`, `_logpdf` and whichever others it has a better form for.

    def _sf(self, t: Array) -> Array:
        if self._formula is not None and not self._formula.is_log:
            return self._formula.value(self, t)
        return jnp.exp(self._logsf(t))

    def _logsf(self, t: Array) -> Array:
        if self._formula is not None and self._formula.is_log:
            return self._formula.value(self, t)
        return log_or_minus_inf(self._sf(t))

    def _cdf(self, t: Array) -> Array:
        if self._formula is not None and not self._formula.is_log:
            return 1 - self._sf(t)
        return one_minus_exp(-self._logsf(t))

    def _logcdf(self, t: Array) -> Array:
        if type(self).cdf is not Law.cdf:
            return log_or_minus_inf(self.cdf(t))
        return log_one_minus_exp(-self._logsf(t))

    def _pdf(self, t: Array) -> Array:
        if self._formula is None or type(self).logpdf is not Law.logpdf:
            return jnp.exp(self.logpdf(t))
        decline = self._formula.decline(self, t)
        if not self._formula.is_log:
            return decline
        endless = decline == jnp.inf
        return jnp.where(endless, jnp.inf, jnp.where(endless, 0.0, decline) * self._sf(t))

    def _logpdf(self, t: Array) -> Array:
        if self._formula is not None and self._formula.is_log and type(self).pdf is Law.pdf:
            return log_or_minus_inf(self._formula.decline(self, t)) + self._logsf(t)
        return log_or_minus_inf(self.pdf(t))

    def _hazard(self, t: Array) -> Array:
        log_survival = self._logsf(t)
        if self._formula is not None and self._formula.is_log:
            return jnp.where(log_survival == -jnp.inf, jnp.inf, self._formula.decline(self, t))
        log_density = self.logpdf(t)
        endless = (log_survival == -jnp.inf) | (log_density == jnp.inf)
        log_hazard = jnp.where(endless, 0.0, log_density - log_survival)
        return jnp.where(endless, jnp.inf, jnp.exp(log_hazard))

    def _ppf(self, p: Array) -> Array:
        return self._any_quantile(p, 1 - p)

    def _isf(self, q: Array) -> Array:
        return self._any_quantile(1 - q, q)

    def _any_quantile(self, p: Array, q: Array) -> Array:
        inside = (p > 0) & (q > 0)
        value = self._quantile(jnp.where(inside, p, 0.5), jnp.where(inside, q, 0.5))
        low, high = self.support_bounds()
        return jnp.where(inside, value, jnp.where(p == 0, low, jnp.where(q == 0, high, jnp.nan)))

    def _quantile(self, p: Array, q: Array) -> Array:
        """The value with p > 0 below it and q > 0 above. The smaller of the two is exact."""

        def surplus(t: Array) -> Array:
            below, above = self.cdf_sf(t)
            return jnp.where(p < q, below - p, q - above)

        return find_root(surplus, *self.support_bounds())

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.ppf(jax.random.uniform(key, shape, minval=float_info().tiny))

    def _mean(self) -> Array:
        def below_zero(law: Law) -> Array:
            def mirrored(t: Array) -> Array:
                return law.cdf(-t)

            return SurvivalIntegral.of(mirrored, -law.density_breakpoints()).at(
                mirrored, as_float(jnp.inf)
            )

        above_zero = self.restricted_mean(as_float(jnp.inf))
        return above_zero - map_batch(below_zero, self, chunk=64) if self.signed else above_zero

    def _restricted_mean(self, t: Array) -> Array:
        tables = Batched(map_batch(Law._tabulate, self, chunk=64), len(batch_shape(self)))
        return map_batch(lambda law, table, t: table.at(law.sf, t), self, tables, t, chunk=_CHUNK)

    def _tabulate(self) -> SurvivalIntegral:
        return SurvivalIntegral.of(self.sf, self.density_breakpoints())

    def _breakpoint_offsets(self) -> dict[str, Array]:
        # Any number of a user's law may place a jump, so each moves by a share of its own.
        if self._is_built_in() or not jax.eval_shape(lambda: self.density_breakpoints()).size:
            return {}
        names = [name for name, value in vars(self).items() if eqx.is_inexact_array(value)]
        return {name: -getattr(self, name) * 0.618**index for index, name in enumerate(names)}

    def _is_batchable(self) -> bool:
        return self._formula is None or self._formula.broadcasts(self)


def as_shape(shape: Any) -> tuple[int, ...]:
    """The shape of a sample, from a number of draws or a sequence of them, of any integer type."""
    return tuple(map(operator.index, shape if np.ndim(shape) else [shape]))


def where_valid(module: Module, value: Array, known: ArrayLike = True) -> Array:
    """`value` for the valid elements of `module` where `known`, and NaN elsewhere."""
    return jnp.where(map_batch(is_valid, module) & known, value, jnp.nan)


@compiled
def _at(law: Law, argument: Array, *, kernel: str) -> Array:
    require_room(batch_shape((law, argument)), argument.dtype.itemsize)
    return where_valid(law, getattr(law.with_tables(), kernel)(argument), argument == argument)


@compiled
def _mean(law: Law) -> Array:
    return where_valid(law, law.with_tables()._mean())


@compiled
def _sample(law: Law, key: Array, *, shape: tuple[int, ...]) -> Array:
    shape += batch_shape(law)
    require_room(shape, 4)
    return where_valid(law, law.with_tables()._draw(key, shape))


@compiled
def _kinks(law: Law) -> Array:
    assert law._formula is not None
    return find_kinks(functools.partial(law._formula.function, law), law.signed)


_tabulate = compiled(Law._tabulate)


@compiled
def _look_up(law: Law, table: SurvivalIntegral, t: Array) -> Array:
    return table.at(law.sf, t)
