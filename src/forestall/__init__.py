"""Inspection and replacement planning for wearing equipment, in JAX."""

import ast as _ast
import importlib as _importlib
import pkgutil as _pkgutil

# Every use needs the laws. The rest is imported on first use, so that a script waits only for
# what it needs.
from . import laws as laws

__version__ = "0.2.0"

_HOMES = {
    alias.name: f".{line.module}"
    for line in _ast.parse(_pkgutil.get_data(__name__, "__init__.pyi") or b"").body
    if isinstance(line, _ast.ImportFrom)
    for alias in line.names
}
__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(_importlib.import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
