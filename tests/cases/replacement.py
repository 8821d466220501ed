import forestall as fs

WHOLES = []


def _case(kind, life, time, money, vary, **options):
    costs = fs.Costs(preventive=money, failure=vary(5 * money, 30))
    space = kind(fs.Between(50 * time, 3000 * time))
    return fs.Replacement(life, costs, **options), kind(600 * time), space


def usual(x, time, money, vary):
    life = fs.Weibull(vary(2.5, 8), vary(1000 * x * time, 10))
    return _case(fs.AtAge, life, time, money, vary)


def block(x, time, money, vary):
    life = fs.Gamma(shape := vary(6.0, 15), vary(1000 * x * time, 10) / shape)
    return _case(fs.Block, life, time, money, vary)


def minimal_repair(x, time, money, vary):
    life = fs.Weibull(vary(2.0, 3), vary(1000 * x * time, 3))
    return _case(fs.MinimalRepair, life, time, money, vary, discount_rate=vary(2e-4 / time, 30))


def two_populations(x, time, money, vary):
    weak = fs.Weibull(vary(4.0, 6), vary(200 * time, 4))
    strong = fs.Gompertz(vary(0.01, 100), vary(250 * x * time, 3))
    life = fs.Mixture([weak, strong], [0.1, 0.9])
    return _case(fs.AtAge, life, time, money, vary, discount_rate=vary(2e-4 / time, 30))
