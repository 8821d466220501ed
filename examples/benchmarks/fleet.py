"""Ten thousand different assets share half the inspections that they would like."""

import jax
from delay_time import build, scenarios
from harness import Row, relative_error, report, timed

import forestall as fs


def run(count: int = 10_000) -> list[Row]:
    rows = scenarios(count)
    assets, cap = build(rows)[0], 0.025 * count
    timing = timed(lambda: fs.allocate(assets, cap=cap), repeats=1)
    plan = timing.result
    assert plan.status == fs.Status.CONSTRAINED

    # At the shadow price, each asset on its own must want the interval that it was given.
    def priced(outcome: fs.Outcome) -> jax.Array:
        return outcome.cost_rate + plan.shadow_price * outcome.inspections / outcome.cycle_length

    alone = build(rows[:, :16])[0].optimize(objective=priced)
    given = plan.cost_rate + plan.shadow_price * plan.usage
    error = relative_error(given[:16], priced(alone.outcome))
    return [Row(f"allocate, one fleet of {count:,}", error, timing.compile_seconds, timing.seconds)]


if __name__ == "__main__":
    report(run())
