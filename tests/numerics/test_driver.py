"""The iteration driver and L-BFGS, on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np

from taskcomm_jax.numerics import lbfgs
from taskcomm_jax.numerics.compile import jit
from taskcomm_jax.numerics.driver import State, Status, iterate


def approach(rate, state):
    """After n counted steps the value is 1 − rate^(n + 1)."""
    value = 1 - rate * (1 - state.value)
    return State(state.point + 1, value), value - state.value


def settle(rate, max_steps, rtol):
    return iterate(approach, rate, State(jnp.zeros(()), jnp.zeros(())), max_steps, rtol, lanes=4)


def test_each_lane_stops_when_it_would_alone_whatever_its_company():
    rates = np.random.default_rng(0).uniform(0.1, 0.99, 50).astype(np.float32)
    rates[7] = np.nan
    run = jit(jax.vmap(settle, (0, None, None)))(rates, 40, 1e-3)
    counts = np.arange(1, 41)[:, None]
    settled = rates**counts * (1 - rates) <= 1e-3 * (1 - rates ** (counts + 1))
    steps = np.where(settled.any(0), settled.argmax(0) + 1, 40)
    status = np.where(settled.any(0), Status.CONVERGED, Status.MAX_STEPS)
    steps[7], status[7] = 0, Status.BREAKDOWN
    assert set(status) == {Status.CONVERGED, Status.MAX_STEPS, Status.BREAKDOWN}
    np.testing.assert_array_equal(run.steps, steps)
    np.testing.assert_array_equal(run.status, status)
    np.testing.assert_array_equal(run.state.point, steps + 1)


def test_no_tolerance_means_every_step():
    run = jit(settle)(0.0, 25, 0.0)
    assert (run.steps, run.status) == (25, Status.MAX_STEPS)


def test_lbfgs_finds_maxima_inside_the_balls_and_on_them():
    def closeness(centres, points):
        return -((points - centres) ** 2).sum((0, 1)), 2 * (centres - points)

    def maximum(centres):
        start = lbfgs.start(jnp.full((3, 2), 0.1))
        run = iterate(lbfgs.ascent(closeness), centres, start, 80, 0.0, lanes=4)
        return lbfgs.without_slack(run.state.point)

    centres = np.random.default_rng(0).normal(size=(10, 3, 2)) * [0.2, 2.0]
    nearest = centres / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(jit(jax.vmap(maximum))(centres), nearest, atol=5e-3)


def test_lbfgs_goes_on_when_its_first_trial_ties_with_the_start():
    def closeness(centre, points):
        return 1 - ((points - centre) ** 2).sum((0, 1)), 2 * (centre - points)

    def run(centre, max_steps):
        start = lbfgs.start(jnp.zeros((1, 1)))
        return iterate(lbfgs.ascent(closeness), centre, start, max_steps, 1e-4, lanes=1)

    solve = jax.jit(run)
    # The first trial's length is fixed, so this centre lies halfway to it.
    centre = lbfgs.without_slack(solve(jnp.ones((1, 1)), 1).state.point) / 2
    np.testing.assert_allclose(
        lbfgs.without_slack(solve(centre, 50).state.point), centre, atol=1e-2
    )
