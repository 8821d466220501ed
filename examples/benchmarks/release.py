"""The released code, as a baseline. It comes from this checkout's git history."""

import atexit
import functools
import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

# Set FORESTALL_BASELINE to compare with another commit.
COMMIT = os.environ.get("FORESTALL_BASELINE", "0773ac8")
ROOT = Path(__file__).parents[2]


@functools.cache
def released_source() -> Path:
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.check_output(["git", "archive", COMMIT, "src"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return Path(folder, "src")


def environment(released: bool) -> dict[str, str]:
    """For a process that imports the released or the present code, with no cache on disk."""
    dropped = ("JAX_COMPILATION_CACHE_DIR", "XLA_FLAGS", "FORESTALL_ALWAYS_COMPILE")
    kept = {name: value for name, value in os.environ.items() if name not in dropped}
    return kept | {"PYTHONPATH": str(released_source() if released else ROOT / "src")}
