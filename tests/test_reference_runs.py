"""The solvers and receivers against what the authors' MATLAB program computes."""

import functools

import jax
import numpy as np
import plain
import pytest

import taskcomm_jax as tc


@pytest.fixture(params=["t1_rx4_m5dbm", "t2_rx8_5dbm"])
def case(request, outside_data, x64):
    run = dict(np.load(outside_data(f"reference_runs/{request.param}.npz")))
    data = tc.load_features(outside_data("modelnet10"))
    stats = tc.fit_stats(data.train_features, data.train_labels, data.dims)
    levels = {name: run[name] for name in ("power_dbm", "noise_dbm")}
    return run, stats, tc.Link(rx=len(run["H"]), slots=int(run["slots"]), epsilon=1e-3, **levels)


@pytest.mark.parametrize(
    ("solver", "precoder", "objective"),
    [(tc.precoders.mcr2_bca, "V_mcr2", "delta_r"), (tc.precoders.lmmse, "V_lmmse", "mse")],
)
def test_the_solvers_land_on_the_authors_precoders(case, solver, precoder, objective):
    run, stats, link = case
    solve = jax.jit(functools.partial(solver, max_steps=len(run[objective]), rtol=0))
    found = solve(jax.random.key(0), stats, link, run["H"], init=run["V_init"])
    assert np.linalg.norm(found.precoder - run[precoder]) < 1e-6 * np.linalg.norm(run[precoder])
    assert found.objective == pytest.approx(run[objective][-1], rel=1e-6)


def test_the_receivers_give_the_authors_likelihoods_and_estimates(case):
    run, stats, link = case
    # The authors' devices send the mean too.
    mean = plain.stacked(run["H"], link) @ run["V_mcr2"] @ np.asarray(stats.mean)
    arguments = run["received"] - mean, run["V_mcr2"], stats, link, run["H"]
    likelihoods = jax.jit(functools.partial(tc.receivers.log_likelihoods, loading=0.0))(*arguments)
    np.testing.assert_allclose(likelihoods, run["log_likelihood"], rtol=1e-6, atol=1e-6)
    symbols = tc.pack(jax.jit(tc.receivers.lmmse_detector)(*arguments), stats.dims)
    np.testing.assert_allclose(np.hstack([symbols.real, symbols.imag]), run["detected"], atol=1e-8)
