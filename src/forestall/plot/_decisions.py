"""Figures about a decision: its cost, its risk and what it depends on."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes

from .._base.module import replace
from .._base.tracing import as_float
from ..decisions.spaces import ranges_of
from ..study import Sensitivity
from ._canvas import canvas, require_single, words

_POINTS = 256
_NEVER = "0.85"


class _Curve(NamedTuple):
    name: str
    grid: np.ndarray
    outcomes: Any
    best: Any
    is_wide: bool


def _along_decision(model: Any, space: Any, options: dict[str, Any]) -> _Curve:
    require_single(model, space)
    whole = model.default_space() if space is None else space
    ranges = list(ranges_of(whole).items())
    if len(ranges) != 1:
        raise ValueError(f"the space must have one Between field, got {len(ranges)}")
    name, bounds = ranges[0]
    low, high = float(bounds.low), float(bounds.high)
    best = model.optimize(space, **options)
    if not best.status.ok:
        raise ValueError(f"there is no optimum to show: {best.status}")
    is_wide = low > 0 and high > 20 * low
    # The search may have gone past the default range.
    choice = float(getattr(best.policy, name))
    if np.isfinite(choice) and not low <= choice <= high:
        room = (high - low) / 10
        left, right = (
            (choice / 3, choice * 3) if is_wide and choice > 0 else (choice - room, choice + room)
        )
        low, high = min(low, left), max(high, right)
        is_wide &= low > 0
    grid = (np.geomspace if is_wide else np.linspace)(low, high, _POINTS)
    outcomes = model.evaluate(replace(whole, **{name: as_float(grid)}))
    return _Curve(name, grid, outcomes, best, is_wide)


def cost_curve(
    model: Any, space: Any = None, *, within: float = 0.05, ax: Axes | None = None, **options: Any
) -> Axes:
    """The cost against the decision, with the optimum and the band that is nearly as good.

    Args:
        model: One model.
        space: A policy with one `Between` field. By default, the model's own.
        within: The band holds the decisions whose cost is within this share of the optimum's.
        ax: Where to draw.
        **options: Passed to `optimize`.

    Returns:
        The Matplotlib axes.
    """
    name, grid, outcomes, best, is_wide = _along_decision(model, space, options)
    values, least = (
        np.asarray(getattr(outcomes, model._draws().goal)),
        float(getattr(best.outcome, model._draws().goal)),
    )
    ax, choice = canvas(ax, name, model._draws().goal), float(getattr(best.policy, name))
    ax.plot(grid, values)
    near = list(np.abs(values - least) <= within * least)
    style: dict[str, Any] = {"color": "C2", "alpha": 0.2, "transform": ax.get_xaxis_transform()}
    ax.fill_between(grid, 0, 1, where=near, label=f"within {within:.0%} of the optimum", **style)
    if np.isfinite(choice):
        ax.plot(choice, least, "o", color="C3", label=f"optimum: {choice:.4g}")
    else:
        ax.axhline(least, color="C3", linestyle="--", label="optimum: never")
    top = min(np.nanmax(values), 4 * least) or np.nanmax(values)
    ax.set(xscale="log" if is_wide else "linear", ylim=(0, 1.08 * top))
    if (visible := grid[values <= 1.08 * top]).size > 1:
        ax.set_xlim(visible[0], visible[-1])
    ax.legend()
    return ax


def cost_risk(
    model: Any,
    space: Any = None,
    *,
    risk: str = "p_failure",
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The cost against a risk as the decision varies, with the choices that nothing beats on both.

    Args:
        model: One model.
        space: A policy with one `Between` field. By default, the model's own.
        risk: The name of an outcome's field.
        ax: Where to draw.
        **options: Passed to `optimize`.

    Returns:
        The Matplotlib axes.
    """
    name, grid, outcomes, best, _ = _along_decision(model, space, options)
    cost, danger = (
        np.asarray(getattr(outcomes, model._draws().goal)),
        np.asarray(getattr(outcomes, risk)),
    )
    least = float(getattr(best.outcome, model._draws().goal))
    beaten = ((cost[:, None] > cost) & (danger[:, None] >= danger)).any(axis=1)
    shown = (cost <= 4 * least) & (danger > 1e-9)
    efficient = shown & ~beaten
    ax = canvas(ax, risk, model._draws().goal)
    ax.plot(np.where(shown, danger, np.nan), cost, color="0.75", label="costlier and riskier")
    ax.plot(np.where(efficient, danger, np.nan), cost, linewidth=2, label="efficient")
    ax.plot(getattr(best.outcome, risk), least, "o", color="C3", label="optimum")
    marked = np.flatnonzero(efficient)
    for index in marked[:: max(len(marked) // 4, 1)]:
        ax.plot(danger[index], cost[index], ".", color="C0")
        text, point = f"{words(name)} {grid[index]:.3g}", (danger[index], cost[index])
        ax.annotate(text, point, xytext=(6, 6), textcoords="offset points", fontsize="small")
    ax.set_xscale("log")
    ax.legend()
    return ax


def decision_map(
    decisions: Any, /, *, label: str = "best decision", ax: Axes | None = None, **axes: Any
) -> Axes:
    """The best decision over two parameters. Grey means never, and blank means no result.

    Args:
        decisions: A matrix, such as `best.policy.interval` from a `sweep`.
        label: What the colours show.
        ax: Where to draw.
        **axes: The two parameters' values, in the order of the matrix's axes.

    Returns:
        The Matplotlib axes.
    """
    values = np.asarray(decisions, float)
    if len(axes) != 2 or values.shape != tuple(map(len, axes.values())):
        raise ValueError(f"give two named axes that match the decisions' shape {values.shape}")
    xlabel, ylabel = axes
    ax = canvas(ax, xlabel, ylabel)
    (x, xscale), (y, yscale) = (_cell_edges(np.asarray(v, float)) for v in axes.values())
    ax.set(xscale=xscale, yscale=yscale)
    finite = values[np.isfinite(values)]
    is_wide = finite.size > 0 and finite.min() > 0 and finite.max() > 10 * finite.min()
    norm = colors.LogNorm() if is_wide else colors.Normalize()
    mesh = ax.pcolormesh(x, y, np.ma.masked_invalid(values.T), norm=norm, cmap=colormaps["viridis"])
    bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    for axis in (ax.xaxis, ax.yaxis, bar.ax.yaxis):
        if axis.get_scale() == "log":
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
    if np.isinf(values).any():
        never = np.ma.masked_where(~np.isinf(values.T), np.ones(values.T.shape))
        ax.pcolormesh(x, y, never, cmap=colors.ListedColormap([_NEVER]))
        ax.plot([], [], "s", color=_NEVER, markersize=10, label="never")
        ax.legend()
    return ax


def _cell_edges(centres: np.ndarray) -> tuple[np.ndarray, str]:
    """The cells around the centres, on the scale in which those are more evenly spaced."""

    def unevenness(values: np.ndarray) -> float:
        return float(np.ptp(np.diff(values)) / np.ptp(values))

    is_log = (
        len(centres) > 2 and centres.min() > 0 and unevenness(np.log(centres)) < unevenness(centres)
    )
    padded = np.pad(np.log(centres) if is_log else centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return (np.exp(edges), "log") if is_log else (edges, "linear")


def tornado(table: Sensitivity, *, top: int = 10, ax: Axes | None = None) -> Axes:
    """The `top` elasticities of a `sensitivity` table, the largest first.

    Args:
        table: The result of `sensitivity`.
        top: How many parameters to show.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The Matplotlib axes.
    """
    if not np.isfinite(table.elasticity).any():
        raise ValueError(f"there is no elasticity to show: {table.status}")
    shown = np.flatnonzero(table.elasticity[:top])[::-1]
    ax = canvas(ax, f"% change in {table.quantity} for +1 % in the parameter", "parameter")
    widths = table.elasticity[shown]
    colours = ["C3" if width > 0 else "C0" for width in widths]
    bars = ax.barh([table.parameter[index] for index in shown], widths, color=colours)
    ax.bar_label(bars, fmt="%+.2f", padding=3)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.margins(x=0.15)
    return ax
