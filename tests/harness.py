"""A case from `cases`, compiled once for all the tests in `contract`."""

import functools
import importlib

import equinox as eqx
import jax
import numpy as np

import forestall as fs
from forestall._runtime.programs import compiled

# A row of factors is x, time, money, and then an exponent in [-1, 1] for each call of `vary`.
EXPONENTS = 12
USUAL = np.r_[1.0, 1.0, 1.0, np.zeros(EXPONENTS)]
X, TIME, MONEY = np.eye(USUAL.size)[:3]
BATCH = 8


def numbers(outcome):
    leaves = jax.tree.leaves_with_path(eqx.filter(outcome, eqx.is_inexact_array))
    return {jax.tree_util.keystr(path).lstrip("."): np.asarray(leaf) for path, leaf in leaves}


def goal(outcome):
    return outcome.risk if hasattr(outcome, "risk") else outcome.cost_rate


def searched(space):
    """The name and range of the space's one `Between`."""
    return next(item for item in vars(space).items() if isinstance(item[1], fs.Between))


def in_other_units(rows):
    """The rows with time multiplied and money divided by a million, and then the reverse."""
    return [rows * 1e6 ** (sign * (TIME - MONEY)) for sign in (1, -1)]


@functools.cache
class Case:
    def __init__(self, name):
        file, function = name.split(".")
        module = importlib.import_module(f"cases.{file}")
        self.function, self.wholes = getattr(module, function), module.WHOLES
        self.model, self.policy, self.space = self.build(USUAL)
        self.field, self.bounds = searched(self.space) if self.space else (None, None)
        self.evaluate = jax.jit(jax.vmap(self.outcome))
        # These long programs run in NumPy, unless FORESTALL_ALWAYS_COMPILE is set.
        self.gradient = compiled(jax.grad(lambda model: goal(model.evaluate(self.policy))))
        self.optimize = compiled(jax.grad(self.decision, has_aux=True))

    def build(self, factors):
        x, time, money, *exponents = factors
        exponents = iter(exponents)
        return self.function(x, time, money, lambda value, most: value * most ** next(exponents, 0))

    def outcome(self, factors):
        model, policy, _ = self.build(factors)
        return model.evaluate(policy)

    def outcomes(self, rows):
        """Those of any number of rows, from one compiled batch."""
        padded = np.resize(rows, (-(-len(rows) // BATCH), BATCH, USUAL.size))
        parts = [self.evaluate(batch) for batch in padded]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)

    def decision(self, factors):
        model, _, space = self.build(factors)
        best = model.optimize(space)
        return getattr(best.policy, self.field), best
