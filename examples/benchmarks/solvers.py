"""Each solver of the library beside Optimistix, quadax and the library's more general one.

Every contender solves the same batch, and is checked against a closed form or SciPy. Its first
answer is for one item, run as the library runs a user's call. Times are the process's CPU time.
Name some of `JOBS` to run only those.
"""

import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import quadax
from harness import duration
from scipy import optimize, special

import forestall as fs
from forestall._numerics import panels, quadrature, roots, tanh_sinh
from forestall._runtime.programs import compiled
from forestall.fitting import newton
from forestall.fitting.compass_search import maximise_by_values

# A job's name, the right answers, and for each contender a call that solves the given rows.
Job = tuple[str, np.ndarray, dict[str, Callable[[Any], Any]]]
ALL = slice(None)
RNG = np.random.default_rng(0)


def batched(solve: Callable[..., Any], *columns: np.ndarray) -> Callable[[Any], Any]:
    """In chunks, as the library does, so that one hard element holds up only a few."""
    function = jax.jit(lambda *x: jax.lax.map(lambda row: solve(*row), x, batch_size=50))
    return lambda rows: (function if rows is ALL else compiled(solve))(*(x[rows] for x in columns))


def quantiles() -> Iterator[Job]:
    shape, hazard = 10 ** RNG.uniform(-0.5, 1, 5000), 10 ** RNG.uniform(-6, 1, 5000)
    truth = special.gammaincinv(shape, -np.expm1(-hazard))

    def excess(log_age: Any, problem: Any) -> Any:
        return jnp.log(-fs.Gamma(problem[0], 1.0).logsf(jnp.exp(log_age)) / problem[1])

    def own(*problem: Any) -> Any:
        return roots.find_root(
            lambda t: -fs.Gamma(problem[0], 1.0).logsf(t) - problem[1], 0, np.inf
        )

    def theirs(solver: Any, start: Any, *problem: Any, **options: Any) -> Any:
        found = optx.root_find(excess, solver, start, problem, options=options, throw=False)
        return jnp.exp(found.value)

    def bisection(*problem: Any) -> Any:
        """Like `find_root`, over the whole range of floats and to the last digits."""
        solver = optx.Bisection(1e-14, 1e-13, flip=False)
        return theirs(solver, 0.0, *problem, lower=-700.0, upper=700.0)

    def secant(start: Any, *problem: Any) -> Any:
        bounds = jnp.array([-60.0, 5.0])
        found = roots.secant_root(lambda x: (excess(x, problem), None), start, 1.0, *bounds)
        return jnp.exp(found[0])

    yield (
        "gamma quantiles, no guess",
        truth,
        {
            "`find_root`": batched(own, shape, hazard),
            "Optimistix `Bisection`": batched(bisection, shape, hazard),
        },
    )
    guess = np.log(truth) + RNG.uniform(-0.2, 0.2, truth.size)
    yield (
        "the same from a guess within 20 %",
        truth,
        {
            "`secant_root`": batched(secant, guess, shape, hazard),
            "Optimistix `Newton`": batched(
                lambda *row: theirs(optx.Newton(1e-7, 1e-7), *row), guess, shape, hazard
            ),
        },
    )


def integrals() -> Iterator[Job]:
    """The chance that a gamma onset and an exponential delay end by a time: a gamma law again."""
    shape, end = 10 ** RNG.uniform(-0.2, 1, 2000), 10 ** RNG.uniform(-1, 1.5, 2000)

    def product(shape: Any, age: Any, left: Any) -> Any:
        return fs.Gamma(shape, 1.0).pdf(age) * fs.Exponential(1.0).cdf(left)

    def general(shape: Any, end: Any) -> Any:
        edges = jnp.stack([0.0, end])
        return quadrature.integrate(lambda u: product(shape, u, end - u), edges, rtol=1e-7).value

    def by_panels(shape: Any, end: Any) -> Any:
        def piece(panel: panels.Panel) -> panels.Piece:
            values = product(shape, panel.offset, panel.remainder)
            return panels.Piece(*panel.integral(values[None]), jnp.zeros(0))

        settings = {"cuts": jnp.zeros(0), "floor": jnp.zeros(1), "extras": 0, "smooth": True}
        return panels.integrate_panels(piece, span=end, active=end > 0, **settings)[0].values[0]

    def shared_nodes(shape: Any, end: Any) -> Any:
        def total(nodes: tanh_sinh.Nodes) -> Any:
            return end * nodes.weight @ product(shape, end * nodes.left, end * nodes.right)

        return tanh_sinh.settle(total, jnp.zeros(()))

    def theirs(rule: Any) -> Any:
        return lambda shape, end: rule(
            lambda u: product(shape, u, end - u), jnp.stack([0.0, end]), epsabs=0.0, epsrel=1e-7
        )[0]

    contenders = {
        "`integrate`": general,
        "`integrate_panels`": by_panels,
        "`tanh_sinh`": shared_nodes,
        "quadax `quadgk`": theirs(quadax.quadgk),
        "quadax `quadts`": theirs(quadax.quadts),
    }
    calls = {name: batched(solve, shape, end) for name, solve in contenders.items()}
    yield "onset plus delay", special.gammainc(shape + 1, end), calls


def nested_integrals() -> Iterator[Job]:
    """The cost rate of a control limit at 30, for gamma wear that fails at 40."""
    shapes, (limit, level) = RNG.uniform(2, 6, 500), (30.0, 40.0)

    def own(rows: Any) -> Any:
        model = fs.ConditionBased(fs.GammaProcess(shapes[rows], 1.0), level, fs.Costs(1, 20, 200))
        return model.evaluate(fs.ControlLimit(1.0, limit)).cost_rate

    def general(shape: Any) -> Any:
        def one_interval(wear: Any) -> Any:
            """For units with this wear: their number, their failures and their working time."""
            working = quadrature.gauss(
                lambda time: fs.Gamma(shape * time, 1.0).cdf(level - wear), 0 * wear, 1.0, order=10
            )
            return jnp.stack([1 + 0 * wear, fs.Gamma(shape, 1.0).sf(level - wear), working], -1)

        def in_service(wear: Any) -> Any:
            density = fs.Gamma(shape * np.arange(1, 36), 1.0).pdf(wear[:, None]).sum(axis=1)
            return density[:, None] * one_interval(wear)

        worn = quadrature.integrate(in_service, jnp.array([0.0, limit]), rtol=1e-7, panels=16)
        intervals, failure, uptime = worn.value + one_interval(jnp.zeros(1))[0]
        return (intervals - failure + 20 * (1 - failure) + 200 * failure) / uptime

    calls = {"its own panels": own, "`integrate`": batched(general, shapes)}
    yield "`ConditionBased.evaluate`", np.full(shapes.size, np.nan), calls


def likelihoods() -> Iterator[Job]:
    lives = RNG.weibull(10 ** RNG.uniform(-0.3, 0.7, (1000, 1)), (1000, 50))

    def score(shape: float, t: np.ndarray) -> float:
        return 1 / shape + np.log(t).mean() - t**shape @ np.log(t) / np.sum(t**shape)

    def height(point: Any, t: Any) -> Any:
        return fs.Weibull(*jnp.exp(point)).logpdf(t).sum()

    def own(t: Any) -> Any:
        return jnp.exp(newton.maximise(lambda x: height(x, t), 2, jnp.asarray(1e-11)).point[0])

    def theirs(t: Any) -> Any:
        solver = optx.BFGS(1e-8, 1e-8)
        found = optx.minimise(lambda x, t: -height(x, t), solver, jnp.zeros(2), t, throw=False)
        return jnp.exp(found.value[0])

    truth = np.array([optimize.brentq(score, 0.05, 50, (t,)) for t in lives])
    calls = {"`newton`": batched(own, lives), "Optimistix `BFGS`": batched(theirs, lives)}
    yield "Weibull fits", truth, calls


def corners() -> Iterator[Job]:
    """The width of a uniform law, from 200 lives that are known to the whole number."""
    counts, cells = RNG.multinomial(200, np.full(10, 0.1), 200).astype(float), np.arange(10.0)

    def height(point: Any, counts: Any, xp: Any = jnp) -> Any:
        low, high = 0.5 + point[0], 9.5 + point[1]
        inside = xp.minimum(cells + 1, high) - xp.maximum(cells, low)
        return counts @ xp.log(inside / (high - low))

    def width(point: Any, ok: Any = True) -> Any:
        return jnp.where(ok, 9 + point[1] - point[0], jnp.nan)

    def scipy_width(counts: np.ndarray) -> float:
        """Within these bounds the likelihood is smooth, and beyond them it falls."""
        bounds, options = [(-0.5, 0.49), (-0.49, 0.5)], {"ftol": 0.0, "gtol": 1e-9}
        settings = {"bounds": bounds, "jac": "3-point", "options": options}
        point = optimize.minimize(lambda x: -height(x, counts, np), [0, 0], **settings).x
        return 9 + point[1] - point[0]

    def by_values(counts: Any) -> Any:
        found = maximise_by_values(lambda x: height(x, counts), 2, jnp.asarray(1e-11), jnp.exp)
        return width(found.point, found.status.ok)

    def by_slopes(counts: Any) -> Any:
        found = newton.maximise(lambda x: height(x, counts), 2, jnp.asarray(1e-11))
        return width(found.point, found.status.ok)

    calls = {"`compass_search`": batched(by_values, counts), "`newton`": batched(by_slopes, counts)}
    yield "uniform fits, with corners", np.array([scipy_width(row) for row in counts]), calls


def policies() -> Iterator[Job]:
    """A limit that never binds calls for the general optimiser."""
    shapes, costs = RNG.uniform(2, 4, 64), fs.Costs(20.0, 80.0, 200.0)

    def ageing(shape: Any) -> Any:
        return fs.Replacement(fs.Weibull(shape, 1000.0), fs.Costs(0.0, 1.0, 5.0))

    def standby(shape: Any) -> Any:
        return fs.HiddenFailure(fs.Weibull(shape, 1000.0), fs.Costs(1.0, 20.0, 50.0, 5.0))

    def alarm(shape: Any) -> Any:
        return fs.Alarm(fs.LinearPath(19.6, fs.Weibull(shape, 0.003)), 0.2, 25.0, 1000.0, 1500.0)

    def wall(shape: Any) -> Any:
        model = fs.WearMonitoring(fs.WeibullWear(0.55, shape / 2.5), 18.0, 20.0, costs)
        return model.given([4.0, 8.0], [5.0, 11.0])

    for name, build, space in (
        ("`Replacement`", ageing, None),
        ("`HiddenFailure`", standby, None),
        ("`HiddenFailure`, `AnySchedule(10)`", standby, fs.AnySchedule(10)),
        ("`Alarm`", alarm, None),
        ("`WearMonitoring`", wall, None),
    ):

        def best(rows: Any, limited: bool = False, build: Any = build, space: Any = space) -> Any:
            model = build(shapes[rows])
            limits = [fs.AtLeast(model.goal, -1.0)] * limited
            return getattr(model.optimize(space, subject_to=limits).outcome, model.goal)

        calls = {"its own search": best, "the optimiser": functools.partial(best, limited=True)}
        yield name, np.full(shapes.size, np.nan), calls


JOBS = {
    job.__name__: job
    for job in (quantiles, integrals, nested_integrals, likelihoods, corners, policies)
}


def cpu_time(call: Callable[[Any], Any], rows: Any) -> tuple[float, np.ndarray]:
    os.environ["FORESTALL_ALWAYS_COMPILE"] = str(int(rows is ALL))
    start = time.process_time()
    result = np.asarray(call(rows))
    return time.process_time() - start, result


def main(names: list[str]) -> None:
    print("| job | solver | first answer | per item | off by over 1e-6 |\n|---|---|---|---|---|")
    for job, truth, calls in (job for name in names for job in JOBS[name]()):
        for solver, call in calls.items():
            first, result = cpu_time(call, 0)[0], cpu_time(call, ALL)[1]
            warm = min(cpu_time(call, ALL)[0] for _ in range(2)) / truth.size
            # With no closed form, the first contender is the reference.
            truth = np.where(np.isnan(truth), result, truth)
            wrong = np.sum(~(np.abs(result / truth - 1) < 1e-6))
            row = f"{first:.2f} s | {duration(warm)} | {wrong} of {truth.size:,}"
            print(f"| {job} | {solver} | {row} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(JOBS))
