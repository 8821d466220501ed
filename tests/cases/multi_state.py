import forestall as fs


def build(x=1.0, time=1.0, money=1.0):
    def state(onset, delay, **own):
        return fs.State(
            fs.Weibull(2.0, onset * time),
            fs.Weibull(1.5, delay * time),
            p_inherited=0.1,
            inspection=fs.Price(5.0 * money, 0.2 * time),
            preventive=fs.Price(40.0 * money, time),
            downtime=3.0 * money / time,
            **own,
        )

    states = [
        state(400.0 * x, 150.0, purchase=fs.Price(900.0 * money, 5.0 * time)),
        state(250.0, 100.0, p_functional=0.7, minimal_repair=fs.Price(200.0 * money, 4.0 * time)),
        fs.State(p_functional=0.3, repair={1: 250.0 * money}, repair_failed={}, salvage=50 * money),
    ]
    model = fs.MultiState(
        states,
        [[0.0, 0.8, 0.2], [0.0, 0.0, 1.0], [0.0, 0.0, 1.0]],
        fs.Diagnosis(p_visible=0.95, p_detect=0.85, p_status=0.9, time_error=0.2),
        discount_rate=2e-4 / time,
    )
    return model, fs.MultiLevel(2, intervals=4, restore=1, restore_failed=0), None
