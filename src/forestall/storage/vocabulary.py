"""The words of the format. A word, once written, keeps its meaning whatever the code is called."""

import importlib
import inspect
from typing import Any

_PACKAGE = __name__.split(".")[0]

# No real object nests a fifth as deep, and Python's own stack holds several times as much.
DEEPEST = 100
# Sets a user's class apart from the library's of the same name.
OWN = "own:"
# Strict JSON has no numbers for these.
NOT_FINITE = ("inf", "-inf", "nan")
NUMBER_TYPES = (
    "bool",
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    *(f"float{bits}" for bits in (16, 32, 64)),
)

# What public methods return, or a fit holds, under no public name: each word's module and class.
UNLISTED = {
    "Passage": ("degradation.process", "Passage"),
    "LinearPassage": ("degradation.linear", "LinearPassage"),
    "TrendPassage": ("degradation.reaction.normal_trend", "TrendPassage"),
    "ScatteredPassage": ("degradation.process", "ScatteredPassage"),
    "LineLife": ("degradation.unit_life", "LineLife"),
    "WanderingLife": ("degradation.unit_life", "WanderingLife"),
    "PowerLife": ("degradation.curved_life", "PowerLife"),
    "TrendLife": ("degradation.curved_life", "TrendLife"),
    "SlopeLife": ("degradation.slope_life", "SlopeLife"),
    "Scaled": ("degradation.linear", "Scaled"),
    "ScaledLife": ("fitting.regression", "ScaledLife"),
    "ScaledHazard": ("fitting.regression", "ScaledHazard"),
    "FailureTime": ("models.delay_time.failure_law", "FailureTime"),
    "PhaseType": ("degradation.grades.phase_type", "PhaseType"),
    "Visits": ("fitting.likelihoods.grades.visits", "Visits"),
    "History": ("models.wear_monitoring.history", "History"),
    "Comparison": ("study.comparison", "Comparison"),
    "linear scale": ("fitting.transforms", "Linear"),
    "logarithmic scale": ("fitting.transforms", "Logarithmic"),
    "linear or logarithmic scale": ("fitting.transforms", "Undeclared"),
    "square-root scale": ("fitting.transforms", "Folded"),
    "deviation scale": ("fitting.transforms", "Deviation"),
    "bounded scale": ("fitting.transforms", "Bounded"),
    "log-bounded scale": ("fitting.transforms", "LogBounded"),
    "simplex scale": ("fitting.transforms", "Simplex"),
    "share scale": ("fitting.likelihoods.grades.transforms", "Shares"),
    "contrast scale": ("fitting.likelihoods.grades.transforms", "Contrasts"),
    "pooled scale": ("fitting.likelihoods.grades.transforms", "PooledRates"),
    "clock scale": ("fitting.transforms", "PerClock"),
}
_SOURCE = {"rows": "_row", "units": "units"}
# What an object remembers, and no argument sets: each member's attribute.
REMEMBERED = {
    "Lifetimes": {"repairable": "_repaired"},
    "Ratings": _SOURCE
    | {"times_are_ages": "_has_origin", "calendar": "_calendar", "mended": "_mended"},
    "Readings": _SOURCE,
    "MaintenanceLog": _SOURCE,
    "Comparison": {"rows": "_rows"},
}
# The arguments in which a number is a name, though the field of that name holds an array.
NAMES = {"Ratings": ("unit", "grade"), "Readings": ("unit",), "MaintenanceLog": ("unit",)}
_WORDS = {(f"{_PACKAGE}.{module}", name): word for word, (module, name) in UNLISTED.items()}


def class_named(word: str) -> type | None:
    """The library's class for a word. Only its own lists say which module to import."""
    package = importlib.import_module(_PACKAGE)
    if word in UNLISTED:
        module, name = UNLISTED[word]
        return getattr(importlib.import_module(f".{module}", _PACKAGE), name)
    found = getattr(package, word) if word in package.__all__ else None
    return found if isinstance(found, type) else None


def word_for(cls: type) -> str | None:
    """The word for a class. None if it is the library's, and not meant to be stored."""
    if cls.__module__.split(".")[0] != _PACKAGE:
        return OWN + cls.__name__
    word = _WORDS.get((cls.__module__, cls.__name__), cls.__name__)
    return word if class_named(word) is cls else None


def parameters_of(cls: type) -> list[str]:
    """The names of a constructor's public arguments."""
    if issubclass(cls, tuple):
        return list(getattr(cls, "_fields", ()))
    names = list(inspect.signature(cls.__init__).parameters)[1:]
    return [name for name in names if not name.startswith("_")]


def static_fields(cls: type) -> set[str]:
    """The fields that hold settings, in which a number stays a Python number."""
    fields = getattr(cls, "__dataclass_fields__", {}).values()
    return {field.name for field in fields if field.metadata.get("static")}


def array_fields(cls: type) -> set[str]:
    """The fields that are declared to hold arrays, or in the library's classes anything."""
    fields = getattr(cls, "__dataclass_fields__", {}).values()
    takes_any = Any if cls.__module__.startswith(f"{_PACKAGE}.") else None
    return {field.name for field in fields if "Array" in str(field.type) or field.type is takes_any}
