import forestall as fs


def build(x=1.0, time=1.0, money=1.0):
    costs = fs.Costs(preventive=money, failure=5 * money)
    model = fs.Replacement(fs.Weibull(2.5, 1000 * x * time), costs)
    return model, fs.AtAge(600 * time), fs.AtAge(fs.Between(50 * time, 3000 * time))
