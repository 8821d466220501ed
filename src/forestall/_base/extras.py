"""Imports of optional packages."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]}, which comes with the extra forestall[{extra}]. "
            f'In a checkout: pip install ".[{extra}]"'
        ) from error
