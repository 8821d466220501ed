"""Each public data set goes from its records to a plan. The costs are assumptions."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import shared_data

import forestall as fs

COSTS = fs.Costs(preventive=1.0, failure=10.0)


def lifetimes(name):
    data = shared_data(name)
    if name == "nelson_cracks.csv":
        return fs.Lifetimes(
            data["lower_days"],
            np.nan_to_num(data["upper_days"], nan=np.inf, posinf=np.inf),
            data["count"],
        )
    if name == "bearing_cage.csv":
        return fs.Lifetimes.censored(data["hours"], data["failed"], data["count"])
    return fs.Lifetimes.censored(data["time"], data["event"], entry=data["entry"])


@pytest.mark.xdist_group("lifetime_plans")
@pytest.mark.parametrize(
    "name", ["nelson_cracks.csv", "bearing_cage.csv", "power_transformer_simulated.csv"]
)
def test_lifetimes_give_a_replacement_age(name):
    life = fs.fit(fs.Weibull, lifetimes(name)).model
    best = fs.Replacement(life, COSTS).optimize()
    law = stats.weibull_min(float(life.shape), scale=float(life.scale))

    def rate(age):
        return (1 + 9 * law.cdf(age)) / integrate.quad(law.sf, 0, age)[0]

    expected = optimize.minimize_scalar(rate, bounds=law.ppf([0.001, 0.9]))
    assert best.policy.age == pytest.approx(expected.x, rel=1e-4)


@pytest.mark.xdist_group("reading_plans")
@pytest.mark.parametrize(
    ("name", "level"),
    [
        ("gaas_laser.csv", 10),
        ("alloy_a_crack.csv", 1.6),
        ("cylinder_liner_wear.csv", 4),
        ("carbon_film_resistor.csv", 5),
    ],
)
def test_readings_give_a_replacement_age(name, level):
    data = shared_data(name)
    unit, *_, time, value = (data[column] for column in data.dtype.names)
    heat = data["celsius"] + 273.15 if "celsius" in data.dtype.names else None
    fitted = fs.fit(
        fs.WienerProcess, fs.Readings(unit, time, value, temperature=heat), power=fs.Unknown()
    )
    process = fitted.model if heat is None else fitted.model.at(406.15)
    life = process.first_passage(level)
    best = fs.Replacement(life, COSTS).optimize()
    assert best.status == fs.Status.OPTIMAL
    # At the best age, the cost rate equals the extra cost of a failure times the hazard.
    assert best.outcome.cost_rate == pytest.approx(
        9 * float(life.hazard(best.policy.age)), rel=1e-5
    )
