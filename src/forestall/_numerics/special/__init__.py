"""Special functions that keep their relative accuracy, and finite derivatives, in far tails."""

from .crossing import crossing_tails
from .exp_power import log_mean_exp_power
from .exponential import (
    chance_power,
    exprel,
    log_one_minus_exp,
    log_or_minus_inf,
    one_minus_exp,
    saturate,
)
from .gamma import (
    gamma_tails,
    gammainc,
    gammaincc,
    log_gammainc,
    log_gammaincc,
)
from .log_gamma import log_gamma1p, log_poisson_term
from .normal import (
    log_ndtr,
    mills_drop,
    mills_ratio,
    ndtr,
    ndtri,
    normal_logpdf,
    normal_loss,
    normal_pdf,
    normal_tails,
)
from .tails import Tails

__all__ = [
    "Tails",
    "chance_power",
    "crossing_tails",
    "exprel",
    "gamma_tails",
    "gammainc",
    "gammaincc",
    "log_gamma1p",
    "log_gammainc",
    "log_gammaincc",
    "log_mean_exp_power",
    "log_ndtr",
    "log_one_minus_exp",
    "log_or_minus_inf",
    "log_poisson_term",
    "mills_drop",
    "mills_ratio",
    "ndtr",
    "ndtri",
    "normal_logpdf",
    "normal_loss",
    "normal_pdf",
    "normal_tails",
    "one_minus_exp",
    "saturate",
]
