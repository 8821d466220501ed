"""Run every benchmark, or those named on the command line, and print one table.

Each runs in a process of its own, so that its compile time and peak memory are its own.
"""

import subprocess
import sys
from pathlib import Path


def main() -> None:
    folder = Path(__file__).parent
    names = sys.argv[1:] or sorted(path.stem for path in folder.glob("*.py"))
    header, failed = None, []
    for name in (name for name in names if name not in ("harness", "run_all")):
        run = subprocess.run(
            [sys.executable, folder / f"{name}.py"], stdout=subprocess.PIPE, text=True
        )
        table = [line for line in run.stdout.splitlines() if line.startswith("|")]
        for line in table[2:] if header else table:
            print(line, flush=True)
        header = header or table[:2]
        failed += [name] if run.returncode else []
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
