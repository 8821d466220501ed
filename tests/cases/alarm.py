import forestall as fs


def build(x=1.0, time=1.0, money=1.0):
    path = fs.LinearPath(19.645, fs.Weibull(2.5, 0.003 * x / time))
    model = fs.Alarm(
        path,
        fs.Normal(0.0, 0.2),
        failure_level=25.0,
        now=1000 * time,
        until=1500 * time,
        false_alarm_loss=money,
        miss_loss=4 * money,
    )
    return model, fs.Threshold(23.5), fs.Threshold(fs.Between(21.0, 25.0))
