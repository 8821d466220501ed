import forestall as fs

WHOLES = [("probabilities",)]


def _case(process, noise, time, money, vary):
    model = fs.Alarm(
        process,
        noise,
        failure_level=25.0,
        now=1000 * time,
        until=(1000 + vary(500, 30)) * time,
        false_alarm_loss=money,
        miss_loss=vary(4 * money, 100),
    )
    return model, fs.Threshold(23.5), fs.Threshold(fs.Between(21.0, 25.0))


def usual(x, time, money, vary):
    path = fs.LinearPath(19.645, fs.Weibull(vary(2.5, 6), vary(0.003 * x / time, 3)))
    return _case(path, fs.Normal(0.0, vary(0.2, 30)), time, money, vary)


def normal_slope(x, time, money, vary):
    path = fs.LinearPath(19.645, fs.Normal(vary(0.0028 / time, 3), vary(0.0012 * x / time, 10)))
    return _case(path, vary(0.2, 30), time, money, vary)


def gamma(x, time, money, vary):
    rate = vary(2.0, 30)
    process = fs.GammaProcess(vary(0.003 * x / time, 3) * rate, rate, initial=19.645)
    return _case(process, fs.Normal(0.0, vary(0.2, 10)), time, money, vary)


def wiener(x, time, money, vary):
    drift, sigma, error = vary(0.003 / time, 3), vary(0.03 * x / time**0.5, 5), vary(0.4, 10)
    process = fs.WienerProcess(drift, sigma, initial=19.645)
    return _case(process, fs.Uniform(-error, error), time, money, vary)
