"""Sensitivities from first derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy import Toy, toy

import forestall as fs
from forestall.study.stationary import at_stationary_interval

close = np.testing.assert_allclose


@pytest.mark.parametrize(("of", "by_rate"), [("interval", -0.5), ("cost_rate", 0.5)])
def test_the_optimum_and_its_cost_follow_square_root_laws(of, by_rate):
    assert at_stationary_interval(toy(), None, of, True) is not None
    table = fs.sensitivity(toy(), of=of)
    close([table[name]["elasticity"] for name in ("costs.inspection", "rate")], [0.5, by_rate])


class Bent(Toy):
    """The toy, whose best interval is 2, with a steep rise in risk past the interval `corner`."""

    corner: jax.Array

    def expectations(self, policy):
        (count, length, risk, *rest), status = super().expectations(policy)
        risk += jnp.where(policy.interval < jnp.inf, jnp.maximum(length - self.corner, 0.0), 0.0)
        return (count, length, risk, *rest), status


@pytest.mark.parametrize("corner", [1.5, 2.00001])
def test_a_kink_at_or_beside_the_optimum_is_left_to_the_exact_rule(corner):
    model = Bent(0.01, toy().costs, corner)
    assert at_stationary_interval(model, None, "interval", True) is None
