import forestall as fs


def build(x=1.0, time=1.0, money=1.0):
    model = fs.ConditionBased(
        fs.GammaProcess(shape_rate=3.0 * x / time, rate=2.0),
        failure_level=15.0,
        costs=fs.Costs(1.0 * money, 20.0 * money, 200.0 * money, 30.0 * money / time),
        hidden_failure=True,
    )
    policy = fs.ControlLimit(2.0 * time, 10.0)
    return model, policy, fs.ControlLimit(2.0 * time, fs.Between(2.0, 15.0))
