import forestall as fs


def build(x=1.0, time=1.0, money=1.0):
    model = fs.HiddenFailure(
        fs.Weibull(2.5, 1000 * x * time),
        fs.Costs(money, 3 * money, 5 * money, 0.1 * money / time),
        miss=0.1,
        repair_times=fs.RepairTimes(2 * time, 8 * time),
    )
    return model, fs.Periodic(120 * time), fs.Periodic(fs.Between(20 * time, 900 * time))
