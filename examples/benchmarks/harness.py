"""Timing and reporting that all benchmarks share.

Importing it turns on float64, and has every call compiled, since these are times of warm code.
"""

import os
import resource
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
os.environ["FORESTALL_ALWAYS_COMPILE"] = "1"


@dataclass(frozen=True)
class Timing:
    """A call's result, its best warm time, and the extra time of its first call, in seconds."""

    result: Any
    seconds: float
    compile_seconds: float


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """Run `call` once cold and `repeats` times warm. With no repeats, the cold time counts."""
    times, result = [], None
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    best = min(times[1:] or times)
    return Timing(result, best, max(times[0] - best, 0.0))


def relative_error(value: Any, reference: Any) -> float:
    """The largest relative difference."""
    return float(np.max(np.abs(np.asarray(value) / np.asarray(reference) - 1)))


def peak_memory() -> int:
    """The most memory that this process has held so far, in bytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


@dataclass(frozen=True)
class Row:
    """One line of the table.

    Attributes:
        job: What was timed, with its size.
        error: The largest relative difference from an independent value, or NaN for none.
        compile_seconds: The extra time of the first call.
        seconds_per_item: forestall's warm time.
        baselines: Each peer's or baseline's seconds per item, by name.
        memory: The process's peak memory in bytes, by default when the row is made.
    """

    job: str
    error: float
    compile_seconds: float
    seconds_per_item: float
    baselines: dict[str, float] = field(default_factory=dict)
    memory: int = field(default_factory=peak_memory)


def report(rows: Iterable[Row]) -> None:
    """Print a Markdown table. A ratio above 1 means that forestall is faster."""
    print("| job | error | compile | per item | memory | times faster than |")
    print("|---|---|---|---|---|---|")
    for row in rows:
        ratios = "; ".join(
            f"{name}: {figure(seconds / row.seconds_per_item)}"
            for name, seconds in row.baselines.items()
        )
        error = "" if np.isnan(row.error) else f"{row.error:.0e}"
        print(
            f"| {row.job} | {error} | {row.compile_seconds:.1f} s "
            f"| {duration(row.seconds_per_item)} | {row.memory / 1e9:.2f} GB | {ratios} |",
            flush=True,
        )


def figure(number: float) -> str:
    return f"{float(f'{number:.3g}'):,.10g}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds / 1e-9)} ns"
