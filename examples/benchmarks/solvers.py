"""What each solver earns: special searches against the shared optimiser, and the shared solvers
against Optimistix and quadax. Ratios above 1 mean that the solver in use is faster.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import quadax
from harness import figure, relative_error, timed

import forestall as fs
from forestall._numerics.quadrature import integrate
from forestall._numerics.roots import find_root
from forestall.fitting.newton import maximise

SHAPES = np.linspace(1.5, 4.0, 128)


def compare(title: str, rival: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> None:
    first, second = timed(ours), timed(theirs)
    cold = (second.compile_seconds + second.seconds) / (first.compile_seconds + first.seconds)
    warm, error = second.seconds / first.seconds, relative_error(first.result, second.result)
    print(f"| {title} | {rival} | {figure(cold)} | {figure(warm)} | {error:.0e} |", flush=True)


def searches() -> None:
    """A limit that never binds sends a search to the shared optimiser."""
    life, costs = fs.Weibull(SHAPES, 1000.0), fs.Costs(1.0, 5.0, 5.0, 0.1)
    wear = fs.WearMonitoring(fs.WeibullWear(0.55, SHAPES), 18, 20, fs.Costs(20, 80, 200))
    path = fs.LinearPath(19.645, fs.Weibull(SHAPES, 0.003))
    problems = {
        "`Replacement`: the age": (fs.Replacement(life, fs.Costs(0.0, 1.0, 5.0)), None),
        "`HiddenFailure`: the interval": (fs.HiddenFailure(life, costs), None),
        "`HiddenFailure`: 10 free ages": (fs.HiddenFailure(life, costs), fs.AnySchedule(10)),
        "`Alarm`: the threshold": (fs.Alarm(path, 0.2, 25.0, 1000.0, 1500.0), None),
        "`WearMonitoring`: the wait": (wear.given([4, 8], [3, 8]), None),
    }
    for title, (model, space) in problems.items():

        def least(*limits: Any, model: Any = model, space: Any = space) -> Any:
            return getattr(model.optimize(space, subject_to=limits).outcome, model.goal)

        idle = fs.AtMost(model.goal, 1e9)
        compare(title, "the shared optimiser", least, lambda f=least, idle=idle: f(idle))


def libraries() -> None:
    def batched(function: Callable[[Any], Any]) -> Callable[[], Any]:
        compiled = jax.jit(jax.vmap(function))
        return lambda: compiled(SHAPES)

    def surplus(t: Any, shape: Any) -> Any:
        return -jnp.expm1(-((t / 1000) ** shape)) - 0.1

    def bisect(shape: Any) -> Any:
        solver, ends = optx.Bisection(1e-14, 1e-14), {"lower": 0.0, "upper": 1e4}
        return optx.root_find(surplus, solver, 1.0, shape, ends, throw=False).value

    chandrupatla = batched(lambda shape: find_root(lambda t: surplus(t, shape), 0.0, 1e4))
    compare("a quantile", "Optimistix's bisection", chandrupatla, batched(bisect))

    lives = np.random.default_rng(0).exponential(size=200)

    def loss(point: Any, shape: Any) -> Any:
        power = jnp.exp(point[0]) * (np.log(lives) / shape - point[1])
        return jnp.sum(jnp.exp(power) - power - point[0])

    def newton(shape: Any) -> Any:
        return maximise(lambda point: -loss(point, shape), 2, jnp.zeros(())).point

    def bfgs(shape: Any) -> Any:
        return optx.minimise(loss, optx.BFGS(1e-7, 1e-7), jnp.zeros(2), shape, throw=False).value

    compare("a Weibull fit", "Optimistix's BFGS", batched(newton), batched(bfgs))

    def survival(shape: Any) -> Callable[[Any], Any]:
        return lambda t: jnp.exp(-(t**shape))

    halving = batched(lambda shape: integrate(survival(shape), [0.0, 3.0]).value)
    kronrod = batched(lambda k: quadax.quadgk(survival(k), [0.0, 3.0], epsabs=0, epsrel=1e-9)[0])
    compare("a restricted mean", "quadax's Gauss-Kronrod", halving, kronrod)


if __name__ == "__main__":
    print("| job | against | first call | warm | difference |\n|---|---|---|---|---|")
    libraries()
    searches()
