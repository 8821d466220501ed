import forestall as fs


def build(x=1.0, time=1.0, money=1.0):
    model = fs.DelayTime(
        onset=fs.Weibull(2.5, 500 * time),
        delay=fs.Weibull(1.5, 60 * time * x),
        costs=fs.Costs(money, 20 * money, 200 * money, 3 * money / time),
        miss=0.2,
        false_alarm=0.01,
        repair_times=fs.RepairTimes(time, 5 * time),
    )
    return model, fs.Periodic(50 * time), fs.Periodic(fs.Between(5 * time, 500 * time))
