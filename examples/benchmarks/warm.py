"""Warm speed on the main paths, beside the release and beside code that does not use forestall.

The present code and the release each have a process for each job, and take turns. Name jobs by
their numbers to run only those. With `--chart FILE` it also draws the ratios to the baselines.
"""

import argparse
import json
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np
from harness import duration, figure, peak_memory, relative_error, timed
from paths import JOBS
from release import environment

# Each side takes at least so many turns, and more until so many seconds have passed.
TURNS, SECONDS = 2, 3.0


def serve(title: str) -> None:
    """Run the job once for each line of input, and report its time, memory and first results."""
    job = JOBS[title]()
    for _ in sys.stdin:
        start = time.perf_counter()
        result = jax.block_until_ready(job.ours())
        seconds = time.perf_counter() - start
        print(json.dumps([seconds, peak_memory(), np.ravel(result)[:1000].tolist()]), flush=True)


def start(title: str, released: bool) -> Any:
    command, pipe = [sys.executable, __file__, "--serve", title], subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment(released), text=True)


def turns(sides: list[Any]) -> list[Any]:
    reports = []
    for side in sides:
        print(file=side.stdin, flush=True)
        reports.append(json.loads(side.stdout.readline()))
    return reports


def measure(title: str) -> tuple[str, float]:
    """Print the job's row, and return its baseline's name and the ratio to it."""
    job = JOBS[title]()
    with start(title, released=False) as present, start(title, released=True) as release:
        first, rounds = turns([present, release])[0][0], []
        deadline = time.perf_counter() + SECONDS
        while len(rounds) < TURNS or time.perf_counter() < deadline:
            rounds.append(turns([present, release]))
    now, before = (min(report[side][0] for report in rounds) for side in (0, 1))
    _, memory, values = rounds[-1][0]
    theirs = timed(job.theirs, repeats=1)
    exact = np.ravel(job.exact() if job.exact else theirs.result)[: len(values)]
    assert relative_error(np.ravel(theirs.result)[: len(exact)], exact) < 1e-4, job.baseline
    ratio = theirs.seconds / job.sample / (now / job.items)
    cells = [
        title,
        f"{job.items:,}",
        duration(now / job.items),
        figure(before / now),
        f"{job.baseline}: {figure(ratio)}",
        f"{relative_error(values[: len(exact)], exact):.0e}",
        f"{first - now:.0f} s",
        f"{memory / 1e9:.1f} GB",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return job.baseline, ratio


def draw(ratios: dict[str, tuple[str, float]], path: str) -> None:
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(figsize=(8, 4.4), layout="constrained")
    values = np.array([ratio for _, ratio in ratios.values()])
    axes.barh([title.replace("`", "") for title in ratios], values - 1, left=1)
    for row, (name, ratio) in enumerate(ratios.values()):
        axes.text(1.1 * max(ratio, 1), row, f"{figure(ratio)} × {name}", va="center", size="small")
    axes.set(xscale="log", xlim=(min(1, values.min() / 2), 20 * values.max()))
    axes.set_xlabel("times faster than the baseline, warm, on two cores")
    axes.invert_yaxis()
    plt.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int)
    parser.add_argument("--chart")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve)
    print("| job | items | per item | × release | × baseline | error | compile | memory |")
    print("|---|---|---|---|---|---|---|---|")
    titles = [list(JOBS)[number - 1] for number in options.numbers] or JOBS
    ratios = {title: measure(title) for title in titles}
    if options.chart:
        draw(ratios, options.chart)


if __name__ == "__main__":
    main()
