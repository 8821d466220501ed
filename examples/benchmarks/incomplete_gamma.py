"""The incomplete gamma function on a million points, against SciPy's and JAX's."""

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from harness import Row, relative_error, report, timed

from forestall._numerics.special import gammainc

SIZE = 1_000_000
# JAX's own function is slow enough to be timed on a part.
JAX_SIZE = 100_000


def compare(low: float, high: float) -> Row:
    """Shapes spread evenly in their logarithm, each with an x drawn from its own gamma law."""
    rng = np.random.default_rng(0)
    a = np.exp(rng.uniform(np.log(low), np.log(high), SIZE))
    x = rng.gamma(a)
    a_device, x_device = jnp.asarray(a), jnp.asarray(x)
    part = a_device[:JAX_SIZE], x_device[:JAX_SIZE]

    ours = timed(lambda: gammainc(a_device, x_device))
    theirs = timed(lambda: scipy.special.gammainc(a, x))
    built_in = timed(lambda: jax.scipy.special.gammainc(*part), repeats=1)
    return Row(
        job=f"incomplete gamma, {SIZE:,} points, shapes {low:g} to {high:g}",
        error=relative_error(ours.result, theirs.result),
        compile_seconds=ours.compile_seconds,
        seconds_per_item=ours.seconds / SIZE,
        baselines={"SciPy": theirs.seconds / SIZE, "jax.scipy": built_in.seconds / JAX_SIZE},
    )


def run() -> list[Row]:
    return [compare(0.1, 10), compare(10, 10_000)]


if __name__ == "__main__":
    report(run())
