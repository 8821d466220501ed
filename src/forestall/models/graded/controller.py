"""The policy of a graded asset: a finite-state controller."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..._base.display import Table
from ..._base.module import MATRIX, VECTOR, Condition
from ..._base.tracing import as_float, is_traced
from ...decisions.policies import Policy


class Controller(Policy):
    """A plan as a flow chart: each node names an action, and the report picks the next node.

    It starts at node 0. Printed, it lists the nodes that can be reached from there, with a run of
    nodes that never branches on one line.

    Attributes:
        action: Each node's action: its name, or its position in `names`.
        successor: For each node, the next node after each report. One number serves all reports.
            A row that is shorter than others is padded with -1.
        names: The names of the actions. They are needed only if `action` holds positions.

    Examples:
        Inspect in every second step, and repair after report 1.

        >>> Controller(["wait", "inspect", "repair"], [1, [0, 2], 0])
    """

    action: Array = eqx.field(metadata=VECTOR)
    successor: Array = eqx.field(metadata=MATRIX)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, action: Any, successor: Any, names: Sequence[str] | None = None) -> None:
        if names is None:
            action = list(action)
            if not action or not all(isinstance(name, str) for name in action):
                raise ValueError(f"Controller.action must be a list of names, got {action}")
            rows = [np.ravel(row).tolist() for row in successor]
            width = max(map(len, rows), default=1)
            successor = [
                row + (row if len(row) == 1 else [-1]) * (width - len(row)) for row in rows
            ]
            names = sorted(set(map(str, action)))
            action = [names.index(name) for name in action]
        self.action, self.successor = as_float(action), as_float(successor)
        self.names = tuple(names)
        if self.successor.shape[-2:-1] != self.action.shape[-1:]:
            raise ValueError(
                "Controller.successor must be a row for each node's action, got the shapes "
                f"{self.successor.shape} and {self.action.shape}"
            )

    def _conditions(self) -> Iterator[Condition]:
        nodes = self.action.shape[-1]
        least = np.where(np.arange(self.successor.shape[-1]) > 1, -1, 0)
        for field, low, count in (("action", 0, len(self.names)), ("successor", least, nodes)):
            value = getattr(self, field)
            holds = (value >= low) & (value < count) & (value == value.round())
            yield Condition(field, value, holds, f"a whole number in [0, {count - 1}]")

    def __repr__(self) -> str:
        is_single = not is_traced(self) and (self.action.ndim, self.successor.ndim) == (1, 2)
        if not is_single or np.isnan(self.action).any():
            return super().__repr__()
        title, rows, header = self._flow_chart()
        widths = [max(len(row[column]) for row in (header, *rows)) for column in range(2)]
        lines = (f"  {a:{widths[0]}}  {b:{widths[1]}}  {c}" for a, b, c in (header, *rows))
        return "\n".join([title, *lines])

    def _flow_chart(self) -> Table:
        action = np.asarray(self.action, int)
        successor = [row[row >= 0].tolist() for row in np.asarray(self.successor, int)]
        reached, entries = [0], collections.Counter([0])
        for node in reached:
            reached += [new for new in dict.fromkeys(successor[node]) if new not in entries]
            entries.update(set(successor[node]))
        continues = collections.Counter(
            successor[node][0]
            for node in reached
            if len(set(successor[node])) == 1 and entries[successor[node][0]] == 1
        )
        rows = []
        for head in sorted(node for node in reached if not continues[node]):
            run = [head]
            while continues[(after := successor[run[-1]])[0]]:
                run.append(after[0])
            steps = [(name, len(list(same))) for name, same in itertools.groupby(action[run])]
            words = (self.names[name] + f" × {count}" * (count > 1) for name, count in steps)
            after = after if len(set(after)) > 1 else after[:1]
            rows.append((str(head), ", ".join(words), " ".join(map(str, after))))
        header = ("node", "actions", "next node, by report")
        return Table(f"Controller of {len(reached)} nodes", rows, header)
