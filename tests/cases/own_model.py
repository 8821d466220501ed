import runpy

from support import ROOT

import forestall as fs

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "own_model.py"))
WHOLES = []


def usual(x, time, money, vary):
    life = fs.Weibull(vary(3.0, 2), vary(1000 * x * time, 3))
    costs = fs.Costs(preventive=money, failure=vary(8 * money, 5))
    model, policy = (
        EXAMPLE["Opportunistic"](life, vary(0.01 / time, 10), costs),
        EXAMPLE["AtNextStop"],
    )
    return model, policy(400 * time), policy(fs.Between(20 * time, 2000 * time))
