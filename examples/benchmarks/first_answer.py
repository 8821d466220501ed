"""The wait for a first answer, beside the release and the peers. Each run is a fresh process.

`import forestall`, or the peer's import, is left out, except where a job is a whole script. Name
jobs by their numbers to run only those.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

from release import ROOT, environment

FORESTALL = """
import jax, numpy as np
import forestall as fs
jax.config.update("jax_enable_x64", True)
"""
MODELS = """
costs = fs.Costs(inspection=1.0, preventive=20.0, failure=200.0)
def pump(onset=fs.Weibull(2.5, 500.0), delay=fs.Weibull(1.5, 60.0)):
    return fs.DelayTime(onset, delay, costs, miss=0.2, false_alarm=0.01)
def valve():
    return fs.HiddenFailure(fs.Weibull(2.5, 1000.0), fs.Costs(1.0, 5.0, 5.0, 0.1))
def objective(outcome):
    return outcome.cost_rate + outcome.failure_rate
"""
SAMPLES = """
import numpy as np
def samples(count):
    random = np.random.default_rng(0)
    for rows in range(20, 20 + 7 * count, 7):
        life = 100 * random.weibull(2.0, rows)
        yield np.minimum(life, 120.0), life < 120
"""
TRIP = """
def trip(interval):
    sensor = fs.Channel(fs.Exponential(2e6), detected_rate=4.5e-6, repair_time=8, test_cost=150)
    logic = fs.Channel(fs.Exponential(1e8), detected_rate=1e-6, repair_time=8, test_cost=2000)
    valve = fs.Channel(fs.Exponential(4e5), coverage=0.85, repair_time=24, test_cost=1200)
    groups = [fs.Voted(sensor, 2, 3, beta=0.1), logic, fs.Voted(valve, 1, 2, beta=0.1)]
    space, limit = fs.ProofTests(interval, overhaul=131400), fs.AtMost("unavailability", 8e-3)
    return fs.SafetyFunction(groups).optimize(space, subject_to=limit).outcome.cost_rate
"""
RECORDS = """
def lives(**columns):
    return fs.Lifetimes.censored(*next(samples(1)), **columns)
def walls():
    random = np.random.default_rng(0)
    ages = random.uniform(1, 4, (100, 4)).cumsum(axis=1)
    start, slope = random.normal([12, 0.15], [0.15, 0.05], (100, 1, 2)).transpose(2, 0, 1)
    wall = start - slope * ages + random.normal(0, 0.1, ages.shape)
    return fs.Readings(np.repeat(np.arange(100), 4), ages.ravel(), wall.ravel())
def read_twice():
    random, ages = np.random.default_rng(0), np.tile([3.0, 6.0, 9.0, 12.0], 30)
    wall = np.tile(12 - random.gamma(6, 0.1, (30, 4)).cumsum(axis=1).ravel(), 2)
    units = np.tile(np.repeat(np.arange(30), 4), 2)
    return fs.Readings(units, np.tile(ages, 2), wall + random.normal(0, 0.05, 240))
"""
OUR_FITS = "sum(float(fs.fit({}, fs.Lifetimes.censored(*data)).model.{}) for data in samples({}))"
PEER_FITS = "sum({}.fit(x=t, c=1 - failed).{} for t, failed in samples({}))"
SURPYVAL = "import surpyval"


class Job(NamedTuple):
    """`code` is an expression whose value is the answer. A peer is a name, imports and code."""

    title: str
    code: str
    peer: tuple[str, str, str] | None = None
    whole_script: bool = False


JOBS = [
    Job("`DelayTime.optimize`, Weibull laws", "pump().optimize().policy.interval"),
    Job(
        "the same, gamma onset and lognormal delay",
        "pump(fs.Gamma(3.0, 150.0), fs.LogNormal(4.0, 0.6)).optimize().policy.interval",
    ),
    Job(
        '`sensitivity(model, of="interval")`',
        'fs.sensitivity(pump(), of="interval").derivative[0]',
    ),
    Job(
        "`HiddenFailure.optimize` under a cap",
        'valve().optimize(subject_to=fs.AtMost("unavailability", 0.01)).policy.interval',
    ),
    Job(
        "`AnySchedule(30)` with an objective, `HiddenFailure`",
        "valve().optimize(fs.AnySchedule(30), objective=objective).outcome.cost_rate",
    ),
    Job(
        "`AnySchedule(30)` with an objective, `DelayTime`",
        "pump().optimize(fs.AnySchedule(30), objective=objective).outcome.cost_rate",
    ),
    Job(
        "`jit(vmap(optimize))` over 8 `DelayTime` models",
        "jax.jit(jax.vmap(lambda scale: pump(fs.Weibull(2.5, scale)).optimize().policy.interval))"
        "(np.linspace(400, 600, 8))[0]",
    ),
    Job(
        "a training step through `DelayTime.optimize`",
        "jax.jit(jax.grad(lambda scales: pump().evaluate(pump(fs.Weibull(2.5, scales)).optimize()"
        ".policy).cost_rate.mean()))(np.linspace(300, 400, 8))[0]",
    ),
    Job(
        "30 lognormal fits, each of another size",
        OUR_FITS.format("fs.LogNormal", "mu", 30),
        ("SurPyval", SURPYVAL, PEER_FITS.format("surpyval.LogNormal", "mu", 30)),
    ),
    Job(
        "20 Weibull fits likewise",
        OUR_FITS.format("fs.Weibull", "shape", 20),
        ("SurPyval", SURPYVAL, PEER_FITS.format("surpyval.Weibull", "beta", 20)),
    ),
    Job(
        "one optimal replacement age, the whole script",
        "fs.Replacement(fs.Weibull(2.5, 1000.0), fs.Costs(0.0, 1.0, 5.0)).optimize().policy.age",
        (
            "ReLife",
            "from relife.lifetime_models import Weibull\n"
            "from relife.policies import AgeReplacementPolicy",
            "AgeReplacementPolicy(Weibull(2.5, 1e-3)).compute_optimal_ar(cp=1.0, cf=5.0)",
        ),
        whole_script=True,
    ),
    Job(
        "the quickstart, the whole script",
        f"len(__import__('runpy').run_path({str(ROOT / 'examples' / 'quickstart.py')!r}, "
        "run_name='__main__'))",
        whole_script=True,
    ),
    *(
        Job(title, code)
        for title, code in {
            "a three-parameter Weibull fit": (
                "fs.fit(fs.Shifted, fs.Lifetimes.censored(50 + list(samples(20))[-1][0] ** 0.9), "
                "law=fs.Weibull).aic"
            ),
            "a fit of limited failure": "fs.fit(fs.LimitedFailure, lives(), law=fs.Weibull).aic",
            "a fit of two failure modes": (
                "fs.fit(fs.CompetingRisks, lives(mode=[0, 1] * 10), "
                "components=[fs.Weibull] * 2).aic"
            ),
            "a fit of wear with scattered starts": (
                "fs.fit(fs.LinearPath, walls(), initial=fs.Normal).aic"
            ),
            "the same with lognormal slopes": (
                "fs.fit(fs.LinearPath, walls(), initial=fs.Normal, slope=fs.LogNormal).aic"
            ),
            "a fit of gamma wear to 120 pairs of replicates": (
                "fs.fit(fs.GammaProcess, read_twice(), initial=12.0).aic"
            ),
            "proof tests of three groups, from allowed intervals": (
                "trip(fs.OneOf([4380, 8760, 17520, 26280, 43800]))"
            ),
            "the same from a range": "trip(fs.Between(730, 87600))",
            "the best whole-life rule": (
                "fs.ConditionBased(fs.GammaProcess(2, 10), 4, fs.Costs(1, 20, 200))"
                ".optimize(fs.AnyRule(fs.OneOf([0.5, 1, 2, 4, 8]))).outcome.cost_rate"
            ),
            "the best plan for a graded asset": (
                "fs.GradedAsset([[0.95, 0.05], [0, 1]], {'wait': fs.Action(), "
                "'inspect': fs.Action(1, reading=[[0.85, 0.15], [0.3, 0.7]]), "
                "'repair': fs.Action(60, effect=[[1, 0], [1, 0]])}, [0, 20], 0.05)"
                ".optimize().outcome.present_cost"
            ),
        }.items()
    ),
]


def wait(setup: str, code: str, whole_script: bool, released: bool = False) -> tuple[float, float]:
    """The seconds until the answer, and the answer."""
    script = f"""{setup}{SAMPLES}
import time
start = time.perf_counter()
answer = float({code})
print(time.perf_counter() - start, answer)
"""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command, variables = [sys.executable, "-c", script], environment(released)
        printed = subprocess.check_output(command, cwd=folder, env=variables, text=True)
        whole = time.perf_counter() - start
    seconds, answer = map(float, printed.split()[-2:])
    return whole if whole_script else seconds, answer


def main(chosen: list[int]) -> None:
    os.environ["MPLBACKEND"] = "Agg"
    # Python compiles its modules on first use, which a user's installation has done already.
    for released in (False, True):
        wait(FORESTALL, "len([getattr(fs, name) for name in fs.__all__])", True, released)
    print("| job | now | release | times faster | peer |\n|---|---|---|---|---|")
    for title, code, peer, whole in [JOBS[number - 1] for number in chosen] or JOBS:
        # The models are built before the clock starts only where a job uses them.
        setup = FORESTALL + TRIP + RECORDS + (MODELS if "pump(" in code or "valve(" in code else "")
        seconds, expected = sorted(wait(setup, code, whole) for _ in range(3))[1]
        assert math.isfinite(expected), title
        before, answer = wait(setup, code, whole, released=True)
        # A search that has been mended may find a cheaper plan than the release.
        assert abs(answer / expected - 1) < (0.05 if "trip(" in code else 1e-4), (title, answer)
        release = (f"{before:.1f} s", f"{before / seconds:.1f}")
        rival = ""
        if peer is not None:
            theirs, answer = sorted(wait(*peer[1:], whole) for _ in range(3))[1]
            assert abs(answer / expected - 1) < 1e-3, (peer[0], answer, expected)
            rival = f"{peer[0]}: {theirs:.2f} s"
        cells = (title, f"{seconds:.2f} s", *release, rival)
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main([int(number) for number in sys.argv[1:]])
