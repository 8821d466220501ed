"""100,000 different delay-time models under periodic inspection, against four baselines.

All baselines use the folded sums that forestall uses, in which the work is linear in the number
of inspections, and stop each sum where 1e-8 of its probability is left.
"""

import importlib.util
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, relative_error, report, timed
from scipy import integrate, special

import forestall as fs

INSPECTION, PREVENTIVE, FAILURE = 1.0, 20.0, 200.0
LOG_TAIL = -math.log(1e-8)

# Gauss nodes, bunched towards both ends. Fewer than about 18 miss 1e-6.
_x, _w = np.polynomial.legendre.leggauss(18)
_t = (_x + 1) / 2
SHARES, WEIGHTS = _t**2 * (3 - 2 * _t), 3 * _t * (1 - _t) * _w


def scenarios(count: int) -> np.ndarray:
    """Rows: onset shape and scale, delay shape and scale, miss, false alarm, interval."""
    low, high = [1.5, 300, 1.0, 30, 0.05, 0.0, 4], [3.5, 700, 2.5, 120, 0.3, 0.03, 15]
    rows = np.random.default_rng(0).uniform(low, high, (count, 7)).T.copy()
    life = rows[1] * special.gamma(1 + 1 / rows[0]) + rows[3] * special.gamma(1 + 1 / rows[2])
    rows[6] = life / rows[6]
    return rows


def build(rows: np.ndarray) -> tuple[fs.DelayTime, fs.Periodic]:
    laws, costs = (
        (fs.Weibull(*rows[:2]), fs.Weibull(*rows[2:4])),
        fs.Costs(INSPECTION, PREVENTIVE, FAILURE),
    )
    return fs.DelayTime(*laws, costs, miss=rows[4], false_alarm=rows[5]), fs.Periodic(rows[6])


def term_counts(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many terms the sums over onset intervals and over missed inspections need."""
    k1, s1, k2, s2, miss, _, u = rows
    escapes = np.minimum(s2 * LOG_TAIL ** (1 / k2) / u, -LOG_TAIL / np.log(miss))
    return np.ceil(s1 * LOG_TAIL ** (1 / k1) / u).astype(int), np.ceil(escapes).astype(int)


def cost_rate(
    miss: float, alarm: float, sound: float, seen: float, escape: float, mixed: float
) -> float:
    """From a sound unit's inspections and three integrals over the wait."""
    p_onset = 1 - alarm * sound
    p_failure = p_onset - (1 - miss) * seen
    uptime = mixed + ((1 - miss) * (1 + (1 - alarm) * sound) + miss * p_onset) * escape
    return (INSPECTION * (sound + seen) + PREVENTIVE + (FAILURE - PREVENTIVE) * p_failure) / uptime


def with_quad(row: np.ndarray, tolerance: float = 1e-6) -> float:
    k1, s1, k2, s2, miss, alarm, u = row
    j, k = (np.arange(count + 1) for count in term_counts(row))
    passed, missed, ends, waits = (1 - alarm) ** j, miss**k, (j + 1) * u, k * u

    def escape(s: float) -> float:
        return missed @ np.exp(-(((s + waits) / s2) ** k2))

    def sound(s: float) -> float:
        return passed @ np.exp(-(((ends - s) / s1) ** k1))

    def density(s: float) -> float:
        hazard = ((ends - s) / s1) ** k1
        return k1 * (passed @ (hazard / (ends - s) * np.exp(-hazard)))

    def over_wait(function: Callable[[float], float]) -> float:
        return integrate.quad(function, 0, u, epsabs=0, epsrel=tolerance)[0]

    seen = over_wait(lambda s: density(s) * escape(s))
    mixed = over_wait(lambda s: sound(s) * (1 - (1 - miss) * escape(s)))
    return cost_rate(miss, alarm, sound(0.0), seen, over_wait(escape), mixed)


def with_numpy(rows: np.ndarray, chunk: int = 64) -> np.ndarray:
    """Sorted by the number of terms, in chunks that stay in the cache."""
    intervals, escapes = term_counts(rows)
    order, result = np.lexsort((intervals, escapes)), np.empty(rows.shape[1])
    for part in np.array_split(order, len(order) // chunk):
        k1, s1, k2, s2, miss, alarm, u = rows[:, part]
        j, k = (np.arange(n[part].max())[:, None, None] for n in (intervals, escapes))
        age = (j + 1 - np.append(SHARES, 0.0)[:, None]) * (u / s1)
        hazard = np.exp(k1 * np.log(age))
        survival = np.exp(-hazard) * (1 - alarm) ** j
        sound, density = survival.sum(0), (survival * hazard / age).sum(0)[:-1] * (k1 / s1)
        hazard = np.exp(k2 * np.log((k + SHARES[:, None]) * (u / s2)))
        escape = (np.exp(-hazard) * miss**k).sum(0)
        parts = density * escape, escape, sound[:-1] * (1 - (1 - miss) * escape)
        result[part] = cost_rate(miss, alarm, sound[-1], *(u * (WEIGHTS @ p) for p in parts))
    return result


def numba_kernel() -> Callable[[np.ndarray], np.ndarray]:
    import numba

    price = numba.njit(cost_rate)

    @numba.njit(parallel=True, fastmath=True)
    def kernel(rows: np.ndarray, intervals: np.ndarray, escapes: np.ndarray) -> np.ndarray:
        result = np.empty(rows.shape[1])
        for i in numba.prange(rows.shape[1]):
            k1, s1, k2, s2, miss, alarm, u = rows[:, i]
            seen = escaped = mixed = sound = 0.0
            for node in range(len(SHARES) + 1):
                share = SHARES[node] if node < len(SHARES) else 0.0
                sound, density, weight = 0.0, 0.0, 1.0
                for j in range(intervals[i]):
                    age = (j + 1 - share) * u
                    hazard = math.exp(k1 * math.log(age / s1))
                    survival = weight * math.exp(-hazard)
                    sound, density = sound + survival, density + survival * hazard / age
                    weight *= 1 - alarm
                if node < len(SHARES):
                    escape, weight = 0.0, 1.0
                    for k in range(escapes[i]):
                        escape += weight * math.exp(-math.exp(k2 * math.log((k + share) * u / s2)))
                        weight *= miss
                    seen += u * WEIGHTS[node] * k1 * density * escape
                    escaped += u * WEIGHTS[node] * escape
                    mixed += u * WEIGHTS[node] * sound * (1 - (1 - miss) * escape)
            result[i] = price(miss, alarm, sound, seen, escaped, mixed)
        return result

    return lambda rows: kernel(rows, *term_counts(rows))


def exponential_floor(rows: np.ndarray) -> float:
    """Seconds per policy for the baselines' logarithm and two exponentials per term and node,
    each at the speed of NumPy's `exp` in the cache, and nothing else."""
    values = np.linspace(-5.0, 0.0, 4096)
    each = timed(lambda: [np.exp(values).size for _ in range(1000)]).seconds / 4096e3
    return 3 * len(SHARES) * float(np.mean(sum(term_counts(rows)))) * each


def run(count: int = 100_000) -> list[Row]:
    rows = scenarios(count)
    model, policy = build(rows)
    single = build(rows[:, 0])
    first = timed(lambda: single[0].evaluate(single[1]), repeats=200)
    optimum = timed(single[0].optimize, repeats=20)
    ours = timed(lambda: model.evaluate(policy), repeats=5)

    def total(model: fs.DelayTime, interval: jax.Array) -> jax.Array:
        return jnp.sum(model.evaluate(fs.Periodic(interval)).cost_rate)

    differentiate = jax.jit(jax.value_and_grad(total, argnums=(0, 1)))
    gradient = timed(lambda: differentiate(model, policy.interval))

    sample, values = rows.T[:300], np.asarray(ours.result.cost_rate)
    reference = np.array([with_quad(row, 1e-10) for row in sample])
    loop = timed(lambda: [with_quad(row) for row in sample], repeats=2)
    assert relative_error(loop.result, reference) < 1e-6
    quad = {"SciPy quad loop": loop.seconds / len(sample)}
    row = Row(
        f"DelayTime.evaluate, {count:,} models",
        relative_error(values[: len(sample)], reference),
        ours.compile_seconds,
        ours.seconds / count,
        quad | {"floor of exponentials": exponential_floor(rows)},
    )
    kernels = {"chunked NumPy": with_numpy}
    if importlib.util.find_spec("numba"):
        kernels["parallel Numba"] = numba_kernel()
    for name, kernel in kernels.items():
        timing = timed(lambda kernel=kernel: kernel(rows))
        assert relative_error(timing.result, values) < 1e-6, name
        row.baselines[name] = timing.seconds / count

    value = {"the value alone": ours.seconds / count}
    cold = {
        "SciPy quad, against the cold call": quad["SciPy quad loop"]
        * first.seconds
        / first.compile_seconds
    }
    rest = [
        (
            "the same with the full gradient",
            gradient.compile_seconds,
            gradient.seconds / count,
            value,
        ),
        ("DelayTime.evaluate, one model", first.compile_seconds, first.seconds, quad | cold),
        ("DelayTime.optimize, one model", optimum.compile_seconds, optimum.seconds, {}),
    ]
    return [row, *(Row(job, np.nan, *figures, row.memory) for job, *figures in rest)]


if __name__ == "__main__":
    report(run())
