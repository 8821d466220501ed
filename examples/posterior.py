"""Feed a NumPyro posterior in as a batch of models, and plan for its mean and its worst tail.

The records are invented: few failures among many survivors, where a prior matters.
"""

import jax
import numpy as np
import numpyro
from numpyro.distributions import LogNormal
from numpyro.infer import MCMC, NUTS

import forestall as fs

jax.config.update("jax_enable_x64", True)

RECORDS = fs.Lifetimes.censored(
    time=[410, 560, 640, 720, 780, 800], failed=[1, 1, 1, 1, 1, 0], count=[1, 1, 1, 1, 1, 15]
)
COSTS = fs.Costs(preventive=1.0, failure=10.0)


def belief() -> None:
    shape = numpyro.sample("shape", LogNormal(np.log(2.5), 0.3))
    scale = numpyro.sample("scale", LogNormal(np.log(1000.0), 1.0))
    numpyro.factor("records", fs.log_likelihood(fs.Weibull(shape, scale), RECORDS))


def main() -> None:
    chain = MCMC(NUTS(belief), num_warmup=300, num_samples=500, progress_bar=False)
    chain.run(jax.random.key(0))
    models = fs.Replacement(fs.Weibull(**chain.get_samples()), COSTS)

    low, high = np.quantile(models.optimize().policy.age, [0.05, 0.95])
    print(f"With the law known, the best age would be between {low:.0f} and {high:.0f} (90 %).")
    for label, tail in (("on average", 1.0), ("in the worst tenth", 0.1)):
        best = fs.Ensemble(models, tail).optimize()
        print(f"Best {label}: age {best.policy.age:.0f}, cost rate {best.outcome.cost_rate:.5f}")


if __name__ == "__main__":
    main()
