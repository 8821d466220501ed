"""Models whose parameters are drawn from twelve decades, for `test_wide_search.py`."""

import numpy as np
from cases.own_model import EXAMPLE

import forestall as fs


class Draws:
    """Parameters as columns, which float32 holds exactly, so that both precisions see the same."""

    def __init__(self, seed, count):
        self.random, self.count = np.random.default_rng(seed), count

    def between(self, low, high):
        values = np.exp(self.random.uniform(np.log(low), np.log(high), (self.count, 1)))
        return values.astype(np.float32).astype(float)

    def wide(self):
        return self.between(1e-6, 1e6)

    def weibull(self):
        return fs.Weibull(self.between(0.5, 8), self.wide())

    def lognormal(self):
        return fs.LogNormal(np.log(self.wide()).astype(np.float32), self.between(0.1, 2))

    def mixture(self):
        weight = self.between(1e-3, 0.99)
        return fs.Mixture([self.weibull(), self.weibull()], np.stack([weight, 1 - weight], -1))

    def costs(self, inspection=True, downtime=True):
        prices = np.sort([self.wide() for _ in range(3)], axis=0)
        return fs.Costs(prices[0] * inspection, *prices[1:], self.between(1e-3, 1e9) * downtime)


def replacement(law, discounted=False):
    def build(draws):
        rate = {"discount_rate": draws.wide()} if discounted else {}
        return fs.Replacement(law(draws), draws.costs(False, False), **rate)

    return build


def hidden_failure(law, alarms=False):
    def build(draws):
        errors = {"false_alarm": draws.between(1e-9, 0.1)} if alarms else {}
        return fs.HiddenFailure(law(draws), draws.costs(), miss=draws.between(1e-3, 0.9), **errors)

    return build


def plant(law):
    return lambda draws: fs.Plant(
        draws.wide(), law(draws), draws.costs(downtime=False), miss=draws.between(1e-3, 0.9)
    )


def delay_time(onset, delay):
    return lambda draws: fs.DelayTime(
        onset(draws), delay(draws), draws.costs(downtime=False), miss=draws.between(1e-3, 0.9)
    )


def alarm(process, noise=lambda size: size):
    def build(draws):
        level, now = draws.wide(), draws.wide()
        wear = process(draws, level, level / now * draws.between(0.1, 1.5))
        error, until = noise(level * draws.between(1e-3, 1e2)), now * draws.between(1.05, 10)
        return fs.Alarm(wear, error, level, now, until, miss_loss=draws.wide())

    return build


def normal_slopes(draws, level, pace):
    return fs.LinearPath(0.0, fs.Normal(pace, pace * draws.between(0.1, 1)))


def mixed_slopes(draws, level, pace):
    laws = [fs.Weibull(draws.between(1, 6), pace * draws.between(0.1, 10)) for _ in range(2)]
    return fs.LinearPath(0.0, fs.Mixture(laws, [0.3, 0.7]))


def gamma_wear(draws, level, pace):
    rate = draws.between(2, 100) / level
    return fs.GammaProcess(pace * rate, rate)


def two_errors(size):
    return fs.Mixture([fs.Normal(0.0, size), fs.Normal(size, 3 * size)], [0.9, 0.1])


def condition_based(process, hidden):
    def build(draws):
        level, life = draws.wide(), draws.wide()
        preventive = draws.wide()
        inspection, failure = (preventive * draws.between(*ends) for ends in [(1e-5, 1), (1, 1e7)])
        costs = fs.Costs(inspection, preventive, failure, hidden * failure / life)
        wear = process(draws, level, level / life)
        return fs.ConditionBased(wear, level, costs, hidden_failure=hidden)

    return build


def opportunistic(draws):
    life = draws.weibull()
    stops = draws.between(0.1, 100) / np.asarray(life.scale)
    return EXAMPLE["Opportunistic"](life, stops, draws.costs(False, False))


def wear_monitoring(draws):
    level, life, preventive = draws.wide(), draws.wide(), draws.wide()
    inspection, failure = (preventive * draws.between(*ends) for ends in [(1e-4, 1), (1, 1e5)])
    wear, defect = gamma_wear(draws, level, level / life), level * draws.between(0.3, 0.95)
    return fs.WearMonitoring(wear, defect, level, fs.Costs(inspection, preventive, failure))


def multi_state(draws):
    time, money = draws.wide(), draws.wide()

    def price(least, most):
        return fs.Price(money * draws.between(least, most), time * draws.between(1e-9, 1e-2))

    def state(**own):
        laws = (fs.Weibull(draws.between(1, 5), time * draws.between(0.1, 10)) for _ in range(2))
        return fs.State(*laws, inspection=price(1e-4, 0.1), preventive=price(1e-2, 0.3), **own)

    new = state(purchase=price(1, 2))
    worn = state(p_functional=0.7, minimal_repair=price(0.1, 100))
    last = fs.State(p_functional=0.3, repair={1: price(0.1, 1)}, repair_failed={})
    return fs.MultiState([new, worn, last], [[0, 0.8, 0.2], [0, 0, 1], [0, 0, 1]])
