"""From a CSV of wall-thickness readings to a table of next inspections, one row per pipe.

Usage: python examples/next_inspections.py [readings.csv]

The file has the columns pipe, age_years and wall_mm. The one beside this script is invented.
"""

import codecs
import io
import sys
from pathlib import Path

import jax
import pandas as pd

import forestall as fs

jax.config.update("jax_enable_x64", True)

NEW_WALL, REPLACE_AT, BURST_AT = 12.0, 9.0, 8.0  # mm
COSTS = fs.Costs(inspection=1.0, preventive=10.0, failure=100.0)
RISK = fs.AtMost("p_failure", 0.001)
COLUMNS = ["pipe", "age_years", "wall_mm"]


def read(path: Path) -> pd.DataFrame:
    """The three columns. Numbers are left for forestall to check, so "1,5" is never guessed at."""
    raw = path.read_bytes()
    text = raw.decode(
        "utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
    )
    lines = text.splitlines()
    start = next(
        (i for i, line in enumerate(lines) if all(c in line.lower() for c in COLUMNS)), None
    )
    if start is None:
        raise ValueError(f"no line names the columns {', '.join(COLUMNS)}")
    separator = max(",;\t|", key=lines[start].count)
    table = io.StringIO("\n".join(line.strip(" ") for line in lines[start:]))
    frame = pd.read_csv(table, sep=separator, skipinitialspace=True, index_col=False)
    frame = frame.rename(columns=lambda name: name.strip().lower())[COLUMNS].dropna(how="all")
    return frame.assign(pipe=frame["pipe"].astype("string").str.strip())


def main() -> None:
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("pipe_readings.csv")
    try:
        frame = read(path)
        readings = fs.Readings(*(frame[name] for name in COLUMNS))
        fitted = fs.fit(fs.GammaProcess, readings, initial=NEW_WALL)
    except (OSError, TypeError, ValueError) as error:
        sys.exit(f"{path.name}: {error}")
    print(fitted, end="\n\n")

    fleet = fs.WearMonitoring(fitted.model, REPLACE_AT, BURST_AT, COSTS).given(
        *readings.histories()
    )
    best = fleet.optimize(subject_to=RISK)
    last = frame.dropna().sort_values("age_years").groupby("pipe").last().reindex(readings.units)
    table = last.assign(wait_years=best.policy.interval, status=best.status.name)
    table.insert(3, "at_age", table["age_years"] + table["wait_years"])
    print(table.sort_values("wait_years", kind="stable").round(2).to_string())


if __name__ == "__main__":
    main()
