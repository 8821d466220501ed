"""`save` and `load`: the file around an encoded value."""

import json
import math
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from .._base.input_warnings import warn
from .._base.tracing import by_precision
from .decoding import Decoder
from .encoding import Encoder
from .key_order import key_orders, restore_key_orders
from .quiet import quietly

# Version 2 only adds members to version 1, so one decoder reads both.
FORMAT, VERSION = "forestall", 2


def save(value: Any, path: str | os.PathLike[str]) -> None:
    """Write laws, processes, models, policies, records, fits or results to a JSON file.

    The file is replaced in one step, so a save that fails leaves the old one whole. Every later
    release will open it.

    Args:
        value: One such object, or any nest of tuples, lists and dicts that holds them. Text,
            numbers and arrays may stand beside them. A function cannot be saved.
        path: The file to write.

    Returns:
        Nothing.

    Examples:
        >>> save((model, best), "plan.json")
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save takes the value and then the path, got {type(path).__name__} last")
    encoder, precision = Encoder(), by_precision(64, 32)
    with quietly():
        content = encoder.encode(value)
        try:
            Decoder(encoder.own_classes.values(), precision).decode(content)
        except ValueError as error:
            raise ValueError(f"nothing was saved, since it could not be loaded: {error}") from None
    document = {"format": FORMAT, "version": VERSION, "precision": precision, "value": content}
    if orders := key_orders(content):
        document["key_order"] = orders
    _replace(Path(os.path.realpath(path)), _layout(document, "") + "\n")


def load(path: str | os.PathLike[str], *, classes: Iterable[type] = ()) -> Any:
    """Read what `save` wrote.

    Objects are built by their constructors, which check them as usual. No code in the file is
    run, and no module that it names is imported.

    Args:
        path: The file to read.
        classes: Your own classes that the file holds, such as a subclass of `Law`.

    Returns:
        The value that was saved, with every number exactly as it was.

    Raises:
        ValueError: If the file is damaged, is of a newer version, or needs a class not given.

    Examples:
        >>> model, best = load("plan.json")
    """
    classes = [classes] if isinstance(classes, type) else classes
    try:
        document = _parse(Path(path).read_bytes())
        decoder = Decoder(classes, document.get("precision"))
        with quietly():
            value = decoder.decode(document["value"])
    except ValueError as error:
        raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
    if decoder.rounded:
        warn(
            f"{os.fspath(path)} holds numbers that float32 has rounded. To get them exactly, call "
            'jax.config.update("jax_enable_x64", True) before load'
        )
    return value


def _parse(data: bytes) -> dict[str, Any]:
    try:
        document = json.loads(
            data, parse_float=_finite, parse_constant=_refuse, object_pairs_hook=_without_repeats
        )
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"it is damaged, or is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'it was not written by forestall.save: it lacks "format": "{FORMAT}"')
    version: Any = document.get("version")
    if type(version) not in (int, float) or version < 1 or version % 1:
        raise ValueError(f"it is damaged: its version must be a whole number, got {version!r:.30}")
    if version > VERSION:
        raise ValueError(
            f"it is in format version {version}, which is newer than the version {VERSION} that "
            "this release reads. Upgrade forestall"
        )
    if "value" not in document:
        raise ValueError("it is damaged: its value is missing")
    if document.get("precision") not in (None, 32, 64):
        raise ValueError("it is damaged: its precision must be 32 or 64")
    restore_key_orders(document["value"], document.get("key_order", {}))
    return document


def _finite(text: str) -> float:
    return number if math.isfinite(number := float(text)) else _refuse(text)


def _refuse(text: str) -> NoReturn:
    raise ValueError(f"{text[:30]} is not a finite number")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return members


def _layout(node: Any, indent: str) -> str:
    """JSON with one member on each line, but each row of numbers on a line of its own."""
    inner = indent + "  "
    if isinstance(node, dict) and node:
        lines = (f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in node.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(node, list) and any(isinstance(item, dict | list) for item in node):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in node) + f"\n{indent}]"
    return json.dumps(node, allow_nan=False)


def _replace(path: Path, text: str) -> None:
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot save to {path}: it is not a regular file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {path.parent}")
    spare = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with spare.open("x", encoding="utf-8", newline="\n") as file:
            if path.exists():
                shutil.copymode(path, spare)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(spare, path)
    finally:
        spare.unlink(missing_ok=True)
