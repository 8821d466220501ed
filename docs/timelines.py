"""Draw the timeline on each model's page: `python docs/timelines.py`. The courses are invented."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

BLUE, AMBER, RED, GREY, INK = "#0072b2", "#e69f00", "#c0392b", "#b4b4b4", "#222222"
BARS = {"working": "#9ecae1", "hidden defect": AMBER, "failed unseen": RED, "stopped": GREY}
MARKS = {
    "inspection": ("o", "white"),
    "reading": ("o", "white"),
    "report": ("o", "white"),
    "test": ("o", "white"),
    "found": ("o", INK),
    "failure": ("X", RED),
    "replacement": ("s", BLUE),
    "repair": ("s", BLUE),
}
plt.rcParams.update({"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "forestall"})


def bar(ax: Axes, kind: str, *spans: tuple[float, float], y: float = 0) -> None:
    widths = [(start, end - start) for start, end in spans]
    ax.broken_barh(widths, (y - 0.15, 0.3), color=BARS[kind], linewidth=0, label=kind)


def mark(ax: Axes, kind: str, x: ArrayLike, y: ArrayLike = 0) -> None:
    shape, colour = MARKS[kind]
    style = {"ms": 8 if kind == "failure" else 6.5, "mfc": colour, "mec": INK, "mew": 0.8}
    ax.plot(*np.broadcast_arrays(x, y), shape, label=kind, zorder=3, clip_on=False, **style)


def say(ax: Axes, text: str, x: float, y: float, side: str = "center") -> None:
    """Text in backticks is a name in the library, and is set as code."""
    family = "monospace" if text.startswith("`") else "sans-serif"
    ax.text(x, y, text.strip("`"), ha=side, va="center", family=family, color=INK)


def span(ax: Axes, text: str, start: float, end: float, y: float, offset: float = 0.22) -> None:
    ax.plot([start, end], [y, y], "|-", color=INK, linewidth=0.8, markersize=5)
    say(ax, text, (start + end) / 2, y + offset)


def level(ax: Axes, name: str, y: float, colour: str) -> None:
    ax.axhline(y, color=colour, linestyle="--", linewidth=1)
    say(ax, name, 0.1, y + 0.2, "left")


def wear(ax: Axes, ages: ArrayLike, levels: ArrayLike) -> None:
    ax.plot(ages, levels, color=BLUE, label="true wear")


def delay_time(ax: Axes) -> None:
    bar(ax, "working", (0, 4.6), (8.4, 11.3), (13, 14.5))
    bar(ax, "hidden defect", (4.6, 7.4), (11.3, 12.4))
    bar(ax, "stopped", (7.4, 8.4), (12.4, 13))
    mark(ax, "inspection", [2, 4, 6, 10.4])
    mark(ax, "found", 12.4)
    mark(ax, "failure", 7.4)
    span(ax, "`onset`", 0, 4.6, 0.45)
    span(ax, "`delay`", 4.6, 7.4, 0.45)
    span(ax, "the next unit's cycle", 8.4, 13, 0.45)
    span(ax, "`interval`", 2, 4, -0.45, -0.22)
    say(ax, "`miss`", 6, -0.36)
    span(ax, "`repair_times.failure`", 7.4, 8.4, -0.45, -0.22)
    span(ax, "`repair_times.preventive`", 12.4, 13, -0.45, -0.22)
    ax.set_ylim(-0.95, 0.95)


def plant(ax: Axes) -> None:
    for y, defect in enumerate([(7.6, 12), (4.6, 7.2), (1.5, 4)]):
        bar(ax, "hidden defect", defect, y=0.6 * y)
    ax.vlines([4, 8, 12], -0.3, 1.5, color=GREY, linewidth=1, zorder=0)
    mark(ax, "inspection", 8)
    mark(ax, "found", [4, 12], [1.2, 0])
    mark(ax, "failure", 7.2, 0.6)
    span(ax, "`interval`", 4, 8, 1.6)
    span(ax, "`delay`", 4.6, 7.2, 0.28, -0.2)
    say(ax, "`miss`", 8.1, 0.32, "left")
    say(ax, "defects arise at", 0, 0.3, "left")
    say(ax, "`defect_rate`", 0, 0, "left")
    ax.set(xlim=(0, 13), ylim=(-0.45, 2))


def hidden_failure(ax: Axes) -> None:
    bar(ax, "working", (0, 5), (9, 13))
    bar(ax, "failed unseen", (5, 8))
    bar(ax, "stopped", (8, 9))
    mark(ax, "test", [2, 4, 6, 11])
    mark(ax, "found", 8)
    span(ax, "`life`", 0, 5, 0.45)
    span(ax, "`downtime`", 5, 9, 0.45)
    span(ax, "`interval`", 2, 4, -0.45, -0.22)
    say(ax, "`miss`", 6, -0.36)
    span(ax, "`repair_times.failure`", 8, 9, -0.45, -0.22)
    ax.set_ylim(-0.95, 0.95)


def safety(ax: Axes) -> None:
    for y, name in enumerate(["1oo2 group", "channel 2", "channel 1"]):
        bar(ax, "working", (0, 13), y=y)
        say(ax, name, -0.2, y, "right")
    bar(ax, "failed unseen", (1.5, 3), (7.6, 9), y=2)
    bar(ax, "stopped", (3, 3.7), (9, 9.7), y=2)
    bar(ax, "failed unseen", (5, 12), y=1)
    bar(ax, "failed unseen", (7.6, 9))
    bar(ax, "stopped", (9, 9.7))
    mark(ax, "test", [3, 6, 9, 6], [1, 1, 1, 2])
    mark(ax, "found", [3, 9], 2)
    mark(ax, "replacement", 12, [1, 2])
    span(ax, "`interval`", 3, 6, 2.4)
    span(ax, "`repair_time`", 9, 9.7, 2.4)
    say(ax, "`overhaul`", 12, 2.45)
    say(ax, "a fault that no test shows", 8.5, 1.4)
    say(ax, "down while both are", 8.65, 0.4)
    ax.set(xlim=(-1.9, 13), ylim=(-0.45, 2.9))


def replacement(ax: Axes) -> None:
    rows = [("MinimalRepair", [4, 8, 12]), ("Block", [4, 8, 12]), ("AtAge", [4, 6.5, 10.5])]
    for y, (name, renewals) in enumerate(rows):
        bar(ax, "working", (0, 13), y=y)
        say(ax, f"`{name}`", -0.2, y, "right")
        mark(ax, "replacement", [age for age in renewals if age != 6.5], y)
        mark(ax, "failure", 6.5, y)
        say(ax, "new unit" if y else "same age", 6.3, y + 0.35, "right")
    span(ax, "`age`", 6.5, 10.5, 2.32, 0.18)
    for y, name in enumerate(["`interval`", "`interval`", "`age`"]):
        span(ax, name, 0, 4, y + 0.32, 0.18)
    ax.set(xlim=(-2.6, 13), ylim=(-0.45, 2.75))


def wear_monitoring(ax: Axes) -> None:
    past, future = np.linspace(0, 6, 20), np.linspace(6, 9.5, 20)
    wear(ax, past, 0.12 * past**1.5)
    now, gain = 0.12 * 6**1.5, 0.12 * (future**1.5 - 6**1.5)
    ax.fill_between(
        future, now + 0.5 * gain, now + 1.4 * gain, color=BARS["working"], lw=0, label="forecast"
    )
    mark(ax, "reading", [2, 4, 6], 0.12 * np.array([2, 4, 6]) ** 1.5)
    level(ax, "`defect_level`", 2.8, AMBER)
    level(ax, "`failure_level`", 3.6, RED)
    ax.vlines(8.2, 0, 4.2, color=INK, linewidth=0.8)
    say(ax, "next inspection", 8.3, 0.4, "left")
    span(ax, "`interval`", 6, 8.2, 0.9)
    ax.set(xlim=(0, 10), ylim=(0, 4.3))


def condition_based(ax: Axes) -> None:
    wear(ax, [0, 1, 2, 3, 4, 5, 6, 6], [0, 0.3, 1, 1.2, 1.9, 2.3, 3.1, 0])
    wear(ax, [6, 7, 8, 9, 10, 11, 11.6, 11.6], [0, 0.7, 1, 1.9, 2.4, 3.3, 3.6, 0])
    wear(ax, [11.6, 12.5], [0, 0.4])
    mark(ax, "reading", [2, 4, 8, 10], [1, 1.9, 1, 2.4])
    mark(ax, "replacement", 6, 3.1)
    mark(ax, "failure", 11.6, 3.6)
    level(ax, "`threshold`", 2.7, AMBER)
    level(ax, "`failure_level`", 3.6, RED)
    span(ax, "`interval`", 2, 4, 0.35)
    ax.set(xlim=(0, 12.5), ylim=(0, 4.2))


def rule(ax: Axes) -> None:
    ages, levels = [0, 4.5, 7.5, 9, 10.5], [0, 1.3, 2.2, 2.65, 3.2]
    wear(ax, [*ages, 10.5, 11.5], [*levels, 0, 0.3])
    mark(ax, "reading", ages[1:-1], levels[1:-1])
    mark(ax, "replacement", ages[-1], levels[-1])
    level(ax, "`levels[0]`", 1.9, AMBER)
    level(ax, "`levels[1]`", 2.9, AMBER)
    level(ax, "`failure_level`", 3.6, RED)
    names = ["`first_wait`", "`waits[0]`", "`waits[1]`", "`waits[1]`"]
    for name, (start, end) in zip(names, pairwise(ages), strict=True):
        span(ax, name, start, end, -0.2, -0.25)
    ax.set(xlim=(0, 11.5), ylim=(-0.75, 4.2))


def alarm(ax: Axes) -> None:
    wear(ax, [0, 10], [0, 3.4])
    wear(ax, [0, 8], [0, 3.6])
    mark(ax, "reading", [5.5, 5.5], [2.5, 1.5])
    mark(ax, "failure", 8, 3.6)
    level(ax, "`Threshold.level`", 2.2, AMBER)
    level(ax, "`failure_level`", 3.6, RED)
    ax.vlines([5.5, 9], 0, 3.9, color=GREY, linewidth=1, zorder=0)
    say(ax, "`now`", 5.5, 4.1)
    say(ax, "`until`", 9, 4.1)
    say(ax, "alarm", 5.3, 2.65, "right")
    say(ax, "no alarm", 5.7, 1.25, "left")
    ax.plot([5.5, 5.5], [1.5, 1.87], color=INK)
    say(ax, "`noise`", 5.7, 1.65, "left")
    ax.set(xlim=(0, 10), ylim=(0, 4.3))


def multi_state(ax: Axes) -> None:
    bar(ax, "working", (0, 3), y=2)
    bar(ax, "hidden defect", (3, 5), y=2)
    bar(ax, "stopped", (5, 5.7), y=1)
    bar(ax, "working", (5.7, 8), (10.6, 13), y=1)
    bar(ax, "hidden defect", (8, 9.6), y=1)
    bar(ax, "stopped", (9.6, 10.6))
    ax.vlines([5, 9.6, 10.6], [1, 0, 0], [2, 1, 1], color=GREY, linewidth=1, zorder=0)
    mark(ax, "inspection", [0, 2.5, 3.8, 5.7, 7.4, 8.5, 10.6, 12.3], [2] * 3 + [1] * 5)
    mark(ax, "failure", 5, 2)
    for state in range(3):
        say(ax, f"state {state}", -0.3, 2 - state, "right")
    span(ax, "`onset`", 0, 3, 2.4)
    span(ax, "`delay`", 3, 5, 2.4)
    span(ax, "`minimal_repair`", 5, 5.7, 0.65, -0.22)
    say(ax, "`control_state=2`", 9.4, 0, "right")
    say(ax, "`restore=1`", 10.8, 0.45, "left")
    ax.set(xlim=(-1.5, 13), ylim=(-0.45, 2.85))


def graded(ax: Axes) -> None:
    grades = [2, 2, 2, 1, 1, 1, 0, 2, 2]
    ax.stairs(grades, baseline=None, color=BLUE, linewidth=1.5, label="true grade")
    mark(ax, "report", [3.1, 6], [2, 0])
    mark(ax, "repair", 6.6, 0)
    say(ax, "misread, with a chance from", 3.3, 2, "left")
    say(ax, "`Action.reading`", 3.3, 1.7, "left")
    say(ax, "`transitions`", 2.9, 1.4, "right")
    say(ax, "`Action.effect`", 7.1, 1, "left")
    for y, grade in enumerate(["poor", "fair", "good"]):
        say(ax, grade, -0.15, y, "right")
    for step, action in enumerate(["wait", "wait", "inspect"] * 2 + ["repair", "wait", "wait"]):
        span(ax, action, step, step + 1, -0.35, -0.2)
    ax.set(xlim=(-0.7, 9), ylim=(-0.8, 2.3))


def draw(picture: Callable[[Axes], None]) -> Figure:
    """One of the pictures, with its axes and its key."""
    is_one_bar = picture in (delay_time, hidden_failure)
    figure, ax = plt.subplots(figsize=(7.6, 1.7 if is_one_bar else 2.5), layout="constrained")
    picture(ax)
    ax.set(xticks=[], yticks=[])
    ax.set_xlabel("time →", loc="right")
    handles, labels = ax.get_legend_handles_labels()
    key = dict(zip(labels, handles, strict=True))
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines["left"].set_visible("true wear" in key)
    ax.set_ylabel("wear →" if "true wear" in key else "", loc="top")
    style = {"frameon": False, "handlelength": 1.2, "columnspacing": 1.2, "borderaxespad": 0.1}
    ax.legend(key.values(), key, loc="upper left", bbox_to_anchor=(0, 0), ncols=len(key), **style)
    return figure


# Each is named after its page.
PICTURES = [delay_time, plant, hidden_failure, safety, replacement, wear_monitoring]
PICTURES += [condition_based, rule, alarm, multi_state, graded]

if __name__ == "__main__":
    for picture in PICTURES:
        path = Path(__file__).parent / "models" / f"{picture.__name__}.svg"
        draw(picture).savefig(path, facecolor="white", metadata={"Date": None})
