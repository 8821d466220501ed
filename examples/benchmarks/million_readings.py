"""A gamma process fitted to shuffled, irregular readings. The time per row should not grow.

The time includes checking and sorting the columns.
"""

import numpy as np
from harness import Row, relative_error, report, timed
from scipy.optimize import brentq
from scipy.special import digamma

import forestall as fs

PER_UNIT = 10


def exact_shape_rate(spans: np.ndarray, gains: np.ndarray) -> float:
    """The root of the profile likelihood's slope."""
    pace, constant = spans.sum() / gains.sum(), np.sum(spans * np.log(gains))

    def slope(shape_rate: float) -> float:
        return constant + np.sum(spans * (np.log(shape_rate * pace) - digamma(shape_rate * spans)))

    return brentq(slope, 2.0, 8.0, xtol=1e-13)


def measure(rows: int) -> Row:
    random = np.random.default_rng(0)
    spans = random.uniform(0.5, 1.5, (rows // PER_UNIT, PER_UNIT))
    gains = random.gamma(4.0 * spans, 1 / 20.0)
    order = random.permutation(rows)
    unit, time, value = order // PER_UNIT, *(x.cumsum(1).ravel()[order] for x in (spans, gains))

    ours = timed(lambda: fs.fit(fs.GammaProcess, fs.Readings(unit, time, value)), repeats=2)
    error = relative_error(ours.result.model.shape_rate, exact_shape_rate(spans, gains))
    return Row(
        f"gamma process, {rows:,} readings", error, ours.compile_seconds, ours.seconds / rows
    )


def run() -> list[Row]:
    return [measure(100_000), measure(1_000_000)]


if __name__ == "__main__":
    report(run())
