"""The wait for a first answer, beside the release and the peers. Each run is a fresh process.

`import forestall`, or the peer's import, is left out, except where a job is a whole script. Name
jobs by their numbers to run only those.
"""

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
        setup = FORESTALL + (MODELS if "pump(" in code or "valve(" in code else "")
        before, expected = wait(setup, code, whole, released=True)
        seconds, answer = sorted(wait(setup, code, whole) for _ in range(3))[1]
        assert abs(answer / expected - 1) < 1e-4, (title, answer, expected)
        rival = ""
        if peer is not None:
            theirs, answer = sorted(wait(*peer[1:], whole) for _ in range(3))[1]
            assert abs(answer / expected - 1) < 1e-3, (peer[0], answer, expected)
            rival = f"{peer[0]}: {theirs:.2f} s"
        cells = (title, f"{seconds:.2f} s", f"{before:.1f} s", f"{before / seconds:.1f}", rival)
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main([int(number) for number in sys.argv[1:]])
