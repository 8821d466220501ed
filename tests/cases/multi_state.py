import forestall as fs

WHOLES = [("p_exit",), ("p_start",)]


def usual(x, time, money, vary):
    def state(onset, delay, **own):
        return fs.State(
            fs.Weibull(vary(2.0, 4), vary(onset * time, 5)),
            fs.Weibull(vary(1.5, 3), vary(delay * time, 30)),
            p_inherited=vary(0.1, 9),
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
        fs.Diagnosis(0.95, p_detect=1 - vary(0.15, 6), p_status=0.9, time_error=vary(0.2, 10)),
        discount_rate=2e-4 / time,
    )
    return model, fs.MultiLevel(2, intervals=4, restore=1, restore_failed=0), None
