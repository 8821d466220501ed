"""Signs that the units of a maintenance log were not new at time 0, as its likelihoods assume."""

import numpy as np
from scipy.special import chdtrc

from ..._base.input_warnings import warn
from ...records.histories import previous
from ...records.logs import CLEAR, RUNNING, MaintenanceLog
from ...records.matching import units_have

# A first row is late if it comes after this many times the gap that this share of the later gaps
# stay within. It takes this many of those to tell.
_LATE, _USUAL_SHARE, _FEWEST_GAPS = 3.0, 0.99, 10
# First cycles differ if chance explains it this seldom. In a long log it must also be by this
# factor in the rate of renewal, since the timing of inspections alone makes a small difference.
_BY_CHANCE, _FACTOR = 1e-3, 1.3

_RENEWED = "Drop each unit's rows up to its first renewal in the log, and count its time from then"


def warn_of_old_units(log: MaintenanceLog) -> None:
    """Warn of units whose first cycle began before the log. `log` is on the host."""
    if log.units is None or log.unit.ndim > 1 or warn_of_late_rows(log, _RENEWED):
        return
    time, first = np.asarray(log.time), np.asarray(log._first)
    renews = np.asarray((log.event != CLEAR) & (log.event != RUNNING))
    opens, closes = first | previous(renews, True), renews | np.asarray(log._last)
    lengths = time[closes] - np.where(first, 0.0, previous(time, 0))[opens]
    ratio, chance = _log_rank(lengths, renews[closes], first[opens])
    if chance < _BY_CHANCE and not 1 / _FACTOR < ratio < _FACTOR:
        warn(
            f"the units' first cycles end {'sooner' if ratio > 1 else 'later'} than their others. "
            "If the units are older than the log, the fit is wrong, for it takes each as new at "
            f"time 0. {_RENEWED}"
        )


def warn_of_late_rows(log: MaintenanceLog, advice: str) -> bool:
    """Warn of units with a long silence before their first row, and say whether there are any."""
    if log.units is None or log.unit.ndim > 1:
        return False
    time, first, event = map(np.asarray, (log.time, log._first, log.event))
    gaps, renewed = time - previous(time, 0), previous(event, CLEAR) != CLEAR
    later = ~first & (gaps > 0) & (event != RUNNING)
    if later.sum() < _FEWEST_GAPS:
        return False
    # A plan may leave every new unit alone for long. The gaps after renewals then show it.
    usual = max(
        np.quantile(gaps[rows], _USUAL_SHARE) for rows in (later, later & renewed) if rows.any()
    )
    late = np.asarray(log.unit)[first & (event != RUNNING) & (time > _LATE * usual)]
    if late.size:
        warn(
            f"{units_have(log, np.isin(np.arange(len(log.units)), late))} no row for a long time "
            f"from 0, though later rows are seldom over {usual:.3g} apart. If the units are older "
            f"than the log, the fit is wrong, for it assumes that nothing happened then. {advice}"
        )
    return late.size > 0


def _log_rank(lengths: np.ndarray, ended: np.ndarray, group: np.ndarray) -> tuple[float, float]:
    """Mantel's test: the hazard ratio of a group to the rest, and the chance of such a contrast."""
    ends = lengths[ended]
    own, others = (
        rows.sum() - np.searchsorted(np.sort(lengths[rows]), ends) for rows in (group, ~group)
    )
    share = own / (own + others)
    excess, variance = np.sum(group[ended] - share), np.sum(share * (1 - share))
    if variance == 0:
        return 1.0, 1.0
    return np.exp(np.clip(excess / variance, -10, 10)), chdtrc(1, excess**2 / variance)
