import forestall as fs


def build(x=1.0, time=1.0, money=1.0):
    model = fs.Plant(
        0.1 / time,
        fs.Exponential(20 * x * time),
        fs.Costs(10 * money, 5 * money, 100 * money, 8 * money / time),
        miss=0.2,
        inspection_time=0.1 * time,
        repair_times=fs.RepairTimes(0.05 * time, 0.5 * time),
    )
    return model, fs.Periodic(7 * time), fs.Periodic(fs.Between(time, 60 * time))
