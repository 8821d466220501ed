"""100,000 different delay-time models under periodic inspection, against hand-written code.

The plain SciPy loop integrates the paper's sums interval by interval. The other baselines borrow
forestall's folding, which makes the work linear in the number of inspections. All stop a sum where
1e-8 of its probability is left. The NumPy and Numba kernels use a fixed rule and check no error.
"""

import functools
import importlib.util
import math
from collections.abc import Callable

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


def rates(
    miss: float, alarm: float, sound: float, seen: float, escape: float, mixed: float
) -> tuple[float, float]:
    """The cost rate and the inspection rate, from a sound unit's inspections and 3 integrals."""
    p_onset = 1 - alarm * sound
    p_failure = p_onset - (1 - miss) * seen
    uptime = mixed + ((1 - miss) * (1 + (1 - alarm) * sound) + miss * p_onset) * escape
    cost = INSPECTION * (sound + seen) + PREVENTIVE + (FAILURE - PREVENTIVE) * p_failure
    return cost / uptime, (sound + seen) / uptime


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
    return rates(miss, alarm, sound(0.0), seen, over_wait(escape), mixed)[0]


def by_interval(row: np.ndarray) -> float:
    """One `quad` for each interval of onset and each quantity, on scalar `math` functions."""
    k1, s1, k2, s2, miss, alarm, u = row.tolist()
    intervals, escapes = map(int, term_counts(row))
    mean_delay = s2 * math.gamma(1 + 1 / k2)

    def density(x: float) -> float:
        hazard = (x / s1) ** k1
        return k1 * hazard / x * math.exp(-hazard)

    def met(x: float, end: float) -> float:
        alive = (miss**k * math.exp(-(((end + k * u - x) / s2) ** k2)) for k in range(escapes))
        return density(x) * sum(alive)

    def lived(x: float, end: float) -> float:
        hazards = (((end + k * u - x) / s2) ** k2 for k in range(escapes))
        cut = sum(miss**k * special.gammainc(1 / k2, h) for k, h in enumerate(hazards))
        return density(x) * (x + mean_delay * ((1 - miss) * cut + miss**escapes))

    sound = seen = uptime = 0.0
    for j in range(intervals):
        passed, end = (1 - alarm) ** j, (j + 1) * u
        options = {"args": (end,), "epsabs": 1e-8, "epsrel": 1e-6}
        survivors = passed * math.exp(-((end / s1) ** k1))
        sound += survivors
        seen += passed * integrate.quad(met, j * u, end, **options)[0]
        uptime += passed * integrate.quad(lived, j * u, end, **options)[0] + alarm * survivors * end
    p_failure = 1 - alarm * sound - (1 - miss) * seen
    return (INSPECTION * (sound + seen) + PREVENTIVE + (FAILURE - PREVENTIVE) * p_failure) / uptime


def with_numpy(rows: np.ndarray, chunk: int = 64, with_usage: bool = False) -> np.ndarray:
    """Sorted by the number of terms, in chunks that stay in the cache."""
    intervals, escapes = term_counts(rows)
    order, result = np.lexsort((intervals, escapes)), np.empty((2, rows.shape[1]))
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
        result[:, part] = rates(miss, alarm, sound[-1], *(u * (WEIGHTS @ p) for p in parts))
    return result if with_usage else result[0]


def numba_kernel() -> Callable[[np.ndarray], np.ndarray]:
    import numba

    price = numba.njit(rates)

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
            result[i] = price(miss, alarm, sound, seen, escaped, mixed)[0]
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
    ours = timed(lambda: model.evaluate(policy), repeats=9)
    sample, values = rows.T[:200], np.asarray(ours.result.cost_rate)
    error = relative_error(values[: len(sample)], [with_quad(row, 1e-10) for row in sample])
    job = f"DelayTime.evaluate, {count:,} models"
    row = Row(job, error, ours.compile_seconds, ours.seconds / count)

    kernels = {
        "SciPy quad loop": lambda: [by_interval(row) for row in sample],
        "folded quad loop": lambda: [with_quad(row) for row in sample],
        "chunked NumPy": lambda: with_numpy(rows),
    }
    if importlib.util.find_spec("numba"):
        kernels["parallel Numba"] = functools.partial(numba_kernel(), rows)
    for name, kernel in kernels.items():
        timing = timed(kernel, repeats=2)
        size = len(timing.result)
        assert relative_error(timing.result, values[:size]) < 1e-6, name
        row.baselines[name] = timing.seconds / size
    row.baselines["floor of exponentials"] = exponential_floor(rows)
    return [row]


if __name__ == "__main__":
    report(run())
