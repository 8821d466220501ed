# The public names, and where each is defined. `__init__.py` reads this file.

from ._base.status import Status
from .decisions.constraints import AtLeast, AtMost
from .decisions.costs import Costs, RepairTimes
from .decisions.errors import FadingMiss, RisingFalseAlarm
from .decisions.events import Event
from .decisions.fields import parameter
from .decisions.model import Model
from .decisions.outcomes import Optimum, Outcome, Simulation
from .decisions.policies import Periodic, Policy, Schedule
from .decisions.spaces import AnySchedule, Between, OneOf
from .decisions.tuning import Tuning
from .degradation import (
    ConstantRate,
    GammaProcess,
    InverseGaussianProcess,
    LinearPath,
    NormalTrend,
    PowerStress,
    Process,
    ReactionRate,
    Steps,
    Trend,
    WienerProcess,
)
from .degradation.grades import GradeProcess
from .fitting import (
    AcceleratedLife,
    Arrhenius,
    Fit,
    ProportionalHazards,
    Unknown,
    fit,
    log_likelihood,
    profile_interval,
    rank,
)
from .fitting.proportional_rates import ProportionalRates
from .laws import (
    CompetingRisks,
    Exponential,
    Gamma,
    Gompertz,
    InverseGaussian,
    Law,
    LimitedFailure,
    LogLogistic,
    LogNormal,
    Mixture,
    Normal,
    RemainingLife,
    Shifted,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from .models.alarm import Alarm, AlarmOutcome, Threshold
from .models.condition_based import ConditionBased, ConditionBasedOutcome, ControlLimit
from .models.condition_based.rule import Advice, AnyRule, Rule
from .models.delay_time import DelayTime, DelayTimeOutcome
from .models.graded import (
    Action,
    BudgetForecast,
    Controller,
    GradeAdvice,
    GradedAsset,
    GradedOutcome,
    WorkList,
)
from .models.hidden_failure import (
    HiddenFailure,
    HiddenFailureOutcome,
    RepeatingSchedule,
    equal_conditional_risk,
    equal_risk,
    square_root_hazard,
)
from .models.multi_state import (
    CycleOutcome,
    Diagnosis,
    MultiLevel,
    MultiState,
    MultiStateOutcome,
    Price,
    State,
)
from .models.plant import Plant, PlantOutcome
from .models.replacement import (
    AtAge,
    Block,
    MinimalRepair,
    Replacement,
    ReplacementOutcome,
    renewal_function,
)
from .models.safety import Channel, ProofTests, SafetyFunction, SafetyOutcome, Voted
from .models.wear_monitoring import (
    NextInspection,
    WearCurve,
    WearMonitoring,
    WearOutcome,
    WeibullWear,
)
from .records.lifetimes import Lifetimes
from .records.logs import MaintenanceLog
from .records.ratings import Ratings
from .records.readings import Readings
from .storage import load, save
from .study import Allocation, Ensemble, Sensitivity, allocate, sensitivity, sweep
from .study.comparison import compare_laws

__version__: str

__all__ = [
    "AcceleratedLife",
    "Action",
    "Advice",
    "Alarm",
    "AlarmOutcome",
    "Allocation",
    "AnyRule",
    "AnySchedule",
    "Arrhenius",
    "AtAge",
    "AtLeast",
    "AtMost",
    "Between",
    "Block",
    "BudgetForecast",
    "Channel",
    "CompetingRisks",
    "ConditionBased",
    "ConditionBasedOutcome",
    "ConstantRate",
    "ControlLimit",
    "Controller",
    "Costs",
    "CycleOutcome",
    "DelayTime",
    "DelayTimeOutcome",
    "Diagnosis",
    "Ensemble",
    "Event",
    "Exponential",
    "FadingMiss",
    "Fit",
    "Gamma",
    "GammaProcess",
    "Gompertz",
    "GradeAdvice",
    "GradeProcess",
    "GradedAsset",
    "GradedOutcome",
    "HiddenFailure",
    "HiddenFailureOutcome",
    "InverseGaussian",
    "InverseGaussianProcess",
    "Law",
    "Lifetimes",
    "LimitedFailure",
    "LinearPath",
    "LogLogistic",
    "LogNormal",
    "MaintenanceLog",
    "MinimalRepair",
    "Mixture",
    "Model",
    "MultiLevel",
    "MultiState",
    "MultiStateOutcome",
    "NextInspection",
    "Normal",
    "NormalTrend",
    "OneOf",
    "Optimum",
    "Outcome",
    "Periodic",
    "Plant",
    "PlantOutcome",
    "Policy",
    "PowerStress",
    "Price",
    "Process",
    "ProofTests",
    "ProportionalHazards",
    "ProportionalRates",
    "Ratings",
    "ReactionRate",
    "Readings",
    "RemainingLife",
    "RepairTimes",
    "RepeatingSchedule",
    "Replacement",
    "ReplacementOutcome",
    "RisingFalseAlarm",
    "Rule",
    "SafetyFunction",
    "SafetyOutcome",
    "Schedule",
    "Sensitivity",
    "Shifted",
    "Simulation",
    "State",
    "Status",
    "Steps",
    "Threshold",
    "Trend",
    "TruncatedNormal",
    "Tuning",
    "Uniform",
    "Unknown",
    "Voted",
    "WearCurve",
    "WearMonitoring",
    "WearOutcome",
    "Weibull",
    "WeibullWear",
    "WienerProcess",
    "WorkList",
    "allocate",
    "compare_laws",
    "equal_conditional_risk",
    "equal_risk",
    "fit",
    "load",
    "log_likelihood",
    "parameter",
    "profile_interval",
    "rank",
    "renewal_function",
    "save",
    "sensitivity",
    "square_root_hazard",
    "sweep",
]
