import jax.numpy as jnp

import forestall as fs


def build(x=1.0, time=1.0, money=1.0):
    costs = fs.Costs(20 * money, 80 * money, 200 * money, 30 * money / time)
    model = fs.WearMonitoring(
        fs.WeibullWear(0.55 * x, 1.5),
        defect_level=18.0,
        failure_level=20.0,
        costs=costs,
        repair_times=fs.RepairTimes(0.02 * time, 0.1 * time),
    )
    # A whole exponent keeps the unit of `lam` a whole power of time.
    unit = model.given(jnp.array([4.0, 8.0]) * time, [2.0, 8.0])
    return unit, fs.NextInspection(6.0 * time), fs.NextInspection(fs.Between(0.1 * time, 12 * time))
