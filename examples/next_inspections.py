"""From a CSV of wall-thickness readings to a table of next inspections, one row per pipe.

Usage: python examples/next_inspections.py [readings.csv] [--new 12 --replace 9 --burst 8]

The file has the columns pipe, age_years and wall_mm. With a column of dates such as 2026-11-30,
named date, the table is in the order of the due dates. The file beside this script is invented.
"""

import argparse
import codecs
import io
import sys
from pathlib import Path

import jax
import pandas as pd

import forestall as fs

jax.config.update("jax_enable_x64", True)

LONGEST_WAIT = 10.0  # years: no line is trusted further ahead
COSTS = fs.Costs(inspection=1.0, preventive=10.0, failure=100.0)
RISK = fs.AtMost("p_failure", 0.001)
COLUMNS = ["pipe", "age_years", "wall_mm"]


def read(path: Path) -> pd.DataFrame:
    """The columns in use. Numbers are left for forestall to check, so "1,5" is never guessed at."""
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
    frame = frame.rename(columns=lambda name: name.strip().lower())
    frame = frame[COLUMNS + ["date"] * ("date" in frame)].dropna(how="all")
    if "date" in frame:
        dates = frame["date"].astype("string").str.strip()
        frame["date"] = pd.to_datetime(dates, format="%Y-%m-%d", errors="coerce")
        if (unread := dates[dates.notna() & frame["date"].isna()]).size:
            raise ValueError(f"the date {unread.iloc[0]!r} is not written like 2026-11-30")
    return frame.assign(pipe=frame["pipe"].astype("string").str.strip())


def plan(frame: pd.DataFrame, new: float, replace: float, burst: float) -> pd.DataFrame:
    """Each pipe's last reading and next inspection, in order, after those to be replaced now."""
    readings = fs.Readings(*(frame[name] for name in COLUMNS))
    fitted = fs.fit(fs.LinearPath, readings, initial=new)
    print(fitted, end="\n\n")
    fleet = fs.WearMonitoring(fitted.model, replace, burst, COSTS, noise=fitted.noise)
    best = fleet.given(readings).optimize(subject_to=RISK)

    last = frame.dropna(subset=COLUMNS).sort_values("age_years").groupby("pipe").tail(1)
    table = last.set_index("pipe").reindex(readings.units)
    table["wait_years"] = best.policy.interval.clip(max=LONGEST_WAIT).round(2)
    if "date" in table:
        days = (365.25 * table["wait_years"]).round()
        table["due"] = table["date"] + pd.to_timedelta(days, "D")
    urgency = table.columns[-1]
    table = table.assign(status=best.status.name).sort_values(urgency, na_position="first")
    return table.sort_values("status", key=lambda status: status != "ACT_NOW", kind="stable")


def main() -> None:
    parser = argparse.ArgumentParser(description="Which pipe to inspect next, and when.")
    sample = Path(__file__).with_name("pipe_readings.csv")
    parser.add_argument("path", nargs="?", type=Path, default=sample)
    for name, wall in (("new", 12.0), ("replace", 9.0), ("burst", 8.0)):
        parser.add_argument(f"--{name}", type=float, default=wall, help=f"in mm (default {wall})")
    given = parser.parse_args()
    try:
        print(plan(read(given.path), given.new, given.replace, given.burst).to_string())
    except (OSError, TypeError, ValueError) as error:
        sys.exit(f"{given.path.name}: {error}")


if __name__ == "__main__":
    main()
