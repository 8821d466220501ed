"""Run every benchmark, or those named on the command line, and print one table.

Each runs in a process of its own, so that its compile time and peak memory are its own.
"""

import os
import subprocess
import sys
from pathlib import Path


def main() -> None:
    folder = Path(__file__).parent
    names = sys.argv[1:] or sorted(
        path.stem
        for path in folder.glob("*.py")
        if "\ndef run(" in path.read_text(encoding="utf-8")
    )
    # Threads only slow the peers' small matrix products down.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    header, failed = None, []
    for name in names:
        run = subprocess.run(
            [sys.executable, folder / f"{name}.py"],
            stdout=subprocess.PIPE,
            encoding="utf-8",
            env=environment,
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
