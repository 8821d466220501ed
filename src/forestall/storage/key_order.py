"""The order of dicts' keys, which JSON does not promise and tools such as `jq -S` change."""

from collections.abc import Iterator
from typing import Any


def key_orders(content: Any) -> dict[str, list[str]]:
    """The keys of each dict that sorting would change, by its JSON Pointer (RFC 6901)."""
    return {place: list(node) for place, node in _dicts(content) if list(node) != sorted(node)}


def restore_key_orders(content: Any, orders: Any) -> None:
    """Put the keys back in order, in place. Any that a person has added come last."""
    if not isinstance(orders, dict) or not all(map(_is_keys, orders.values())):
        raise ValueError("it is damaged: its key_order must hold lists of keys")
    for place, node in _dicts(content) if orders else ():
        ordered = {key: node[key] for key in orders.get(place, ()) if key in node} | node
        node.clear()
        node.update(ordered)


def _is_keys(keys: Any) -> bool:
    return isinstance(keys, list) and all(isinstance(key, str) for key in keys)


def _dicts(content: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each JSON object that stands for a dict, with its place."""
    waiting = [("/value", content)] if isinstance(content, dict | list) else []
    while waiting:
        place, node = waiting.pop()
        if isinstance(node, dict) and "class" not in node:
            yield place, node
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            if isinstance(item, dict | list):
                waiting.append((f"{place}/{str(key).replace('~', '~0').replace('/', '~1')}", item))
