"""`sweep` against a plain NumPy simulation, and with users' own callables."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sweep_cases import (
    DATA,
    LINK,
    choosy,
    diagonal,
    draws_of,
    fading,
    features,
    packed,
    plain_delta_r,
    small_sweep,
)

from taskcomm_jax.errors import InputError
from taskcomm_jax.receivers import map_classifier
from taskcomm_jax.schemes.linear import Method


def diagonal_matrix(powers_dbm=(-5, -5)):
    budgets = 10 ** (np.repeat(powers_dbm, 2) / 10 - 3)
    return np.diag(np.sqrt(budgets / 2 / packed(DATA.train_features).var(0)))


def simulate(gain, rng):
    """One draw's accuracy and NMSE, from the textbook formulas."""
    complex_map = gain @ packed(np.eye(8)).T
    a = np.vstack([complex_map.real, complex_map.imag]) / np.sqrt(
        10 ** (LINK.noise_dbm / 10 - 3) / 2
    )
    train, test, mean = DATA.train_features, DATA.test_features, DATA.train_features.mean(0)
    received = (test - mean) @ a.T + rng.normal(size=(len(test), 8))
    scores = []
    for members in (train[DATA.train_labels == label] for label in range(3)):
        spread = np.cov(members.T, bias=True) + 0.05 * np.diag(train.var(0))
        law = multivariate_normal(a @ (members.mean(0) - mean), a @ spread @ a.T + np.eye(8))
        scores.append(law.logpdf(received) + np.log(len(members)))
    cross = a @ np.cov(train.T, bias=True)
    recovered = mean + received @ np.linalg.solve(cross @ a.T + np.eye(8), cross)
    accuracy = np.mean(np.argmax(scores, 0) == DATA.test_labels)
    return accuracy, np.sum((recovered - test) ** 2) / np.sum(test**2)


def test_a_sweep_agrees_with_a_plain_simulation():
    channels, rng = fading(400), np.random.default_rng(0)
    link = LINK.replace(power_dbm=(10, 7))
    results = small_sweep(link=link, power_dbm=-5, channel=channels, draws=None)
    gains = channels @ diagonal_matrix((-5, -8))
    expected = np.array([simulate(gain, rng) for gain in gains])
    for name, theirs in zip(("accuracy", "nmse"), expected.T, strict=True):
        gaps = draws_of(results, name) - theirs
        assert abs(gaps.mean()) < 4 * gaps.std() / 20 < 0.02
    rates = [plain_delta_r(gain) for gain in gains]
    np.testing.assert_allclose(draws_of(results, "delta_r"), rates, rtol=1e-3)


@pytest.mark.slow
def test_intervals_cover_about_95_percent():
    pooled = draws_of(small_sweep("none", draws=8000, seed=1000), "accuracy").mean()
    rows = [small_sweep("none", draws=16, seed=seed).table().iloc[0] for seed in range(400)]
    covered = np.mean([row["accuracy_low"] <= pooled <= row["accuracy_high"] for row in rows])
    assert covered == pytest.approx(0.95, abs=0.03)


def test_a_draw_depends_on_the_seed_and_its_index_alone():
    alone = draws_of(small_sweep())
    crowded = small_sweep({"first": diagonal, "second": diagonal}, power_dbm=[3, -5], draws=70)
    for method in ("first", "second"):
        among = draws_of(crowded.select(method=method, power_dbm=-5))
        np.testing.assert_array_equal(among[:48], alone)
    assert not np.isin(draws_of(small_sweep(seed=1)), alone).any()
    assert len(set(alone)) == 48


def test_a_solver_gives_the_same_draws_when_the_rest_of_its_block_is_skipped():
    few, many = (draws_of(small_sweep("mcr2", draws=draws, equal_power=True)) for draws in (5, 16))
    np.testing.assert_array_equal(few, many[:5])


def test_linear_and_widely_linear_methods_share_scoring_but_a_users_receiver_gets_its_own(caplog):
    def wide(*arguments):
        return jnp.pad(diagonal(*arguments), [(0, 0), (0, 4)])

    def receiver(received, precoder, *system):
        assert precoder.shape == (4, 4)
        return map_classifier(received, precoder, *system)

    linear = draws_of(small_sweep(), "accuracy")
    with jax.log_compiles():
        np.testing.assert_array_equal(draws_of(small_sweep(wide), "accuracy"), linear)
    assert "jit(solve)" in caplog.text and "score" not in caplog.text
    np.testing.assert_array_equal(
        draws_of(small_sweep(Method(diagonal, receiver)), "accuracy"), linear
    )


def test_new_powers_seeds_channels_and_draws_compile_nothing(caplog):
    small_sweep(csi_error=0.1)
    with jax.log_compiles():
        small_sweep(power_dbm=[1, 2.5], seed=7, draws=99, csi_error=[0, 0.3])
        small_sweep(data=features(1), channel=fading(48), link=LINK.replace(noise_dbm=-3))
    assert "Compiling" not in caplog.text


def test_a_point_stops_once_its_interval_is_narrow_enough():
    table = small_sweep(power_dbm=[-5, 20], draws=4000, margin=0.005).table()
    assert (table.accuracy_high - table.accuracy <= 0.005).all()
    assert 4000 > table.draws[0] > table.draws[1] == 640


def test_a_users_channel_model_and_a_fitted_receiver():
    def mirror(key, link):
        return jnp.eye(link.rx, sum(link.tx)) * jnp.exp(1j * jax.random.uniform(key))

    def always(label, received, precoder, stats, link, channel):
        return jnp.full(len(received), label)

    def fit(key, data, stats, link, channel_model):
        assert channel_model is mirror
        return jax.tree_util.Partial(always, np.int32(link.power_dbm.max() > 0))

    table = small_sweep(Method(diagonal, fit=fit), channel=mirror, power_dbm=[-5, 5]).table()
    assert table.accuracy.tolist() == [0.25, 0.5]
    assert table.delta_r[0] == pytest.approx(plain_delta_r(diagonal_matrix()), rel=1e-3)


def test_a_long_test_set_is_sent_in_pieces_and_each_sample_counts_once(monkeypatch):
    monkeypatch.setattr("taskcomm_jax.simulation.prepared_features._MOST_SAMPLES_A_PIECE", 64)
    data = features(test_samples=127)
    row = small_sweep(data=data, power_dbm=60, channel=np.eye(4), draws=1)
    assert row.table().accuracy[0] == pytest.approx(row.error_free_accuracy)
    assert row.table().nmse[0] < 1e-4


def test_failed_draws_are_counted_and_score_as_silence():
    channels = fading(48)
    bad = channels[:, 0, 0].real < 0
    with pytest.warns(UserWarning, match=rf"'choosy' .* {bad.sum()} of 48 draws failed \(not fin"):
        results = small_sweep([diagonal, choosy], channel=channels)
    assert results.table().failed.tolist() == [0, bad.sum()]
    sound, failing = draws_of(results, "accuracy")
    np.testing.assert_array_equal(failing, np.where(bad, 0.5, sound))
    assert np.isfinite(results.table().select_dtypes("number")).all(axis=None)


@pytest.mark.parametrize(
    ("mask", "cause"),
    [(1.01 * np.eye(4), "over the power budget"), (np.eye(4)[::-1] / 9, "another's features")],
)
def test_a_precoder_that_cheats_fails(mask, cause):
    with pytest.warns(UserWarning, match=cause):
        table = small_sweep({"cheat": jax.tree_util.Partial(_masked, mask)}).table()
    assert table.failed[0] == 48


def test_the_warning_of_a_precoder_over_budget_gives_the_rule_and_a_short_power():
    with pytest.warns(UserWarning, match=r"-0\.05 dBm.*tr\(V_k Σ V_kᴴ\).*tc\.transmit_power"):
        small_sweep({"loud": jax.tree_util.Partial(_masked, 2 * np.eye(4))}, snr_db=10)


def by_numpy(key, stats, link, channel):
    return np.linalg.pinv(channel)


def branching(received, *_):
    return 0 if received[0, 0].real > 0 else 1


def _masked(mask, key, stats, link, channel):
    return mask @ diagonal(key, stats, link, channel)


def test_precoder_and_receiver_see_the_estimate_and_the_signal_meets_the_channel():
    options = {"channel": fading(48), "power_dbm": 15, "csi_error": [0, 0.3]}
    aware, naive = (small_sweep(csi_aware=flag, **options).table() for flag in (True, False))
    assert aware.delta_r[0] == aware.delta_r[1]
    assert aware.nmse[0] == naive.nmse[0] < aware.nmse[1] < naive.nmse[1] / 2
    with pytest.warns(UserWarning, match="failed"):
        exact, estimated = draws_of(small_sweep(choosy, **options), "status")
    assert 0 < np.mean(exact != estimated) < 0.5


@pytest.mark.parametrize("scale", [2.0**-70, 2.0**70])
def test_the_scale_of_the_features_does_not_matter(scale):
    train, test = DATA.train_features * scale, DATA.test_features * scale
    scaled = dataclasses.replace(DATA, train_features=train, test_features=test)
    np.testing.assert_allclose(draws_of(small_sweep(data=scaled)), draws_of(small_sweep()), 1e-5)


def test_too_few_channels_repeat_with_fresh_noise_and_a_warning():
    with pytest.warns(UserWarning, match="24 channels for 48 draws"):
        results = small_sweep(channel=fading(24))
    np.testing.assert_array_equal(*draws_of(results, "delta_r").reshape(2, 24))
    assert len(set(draws_of(results))) == 48


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "mrc2"}, "Unknown method 'mrc2'"),
        ({"methods": []}, "at least one method"),
        ({"methods": ["none", "none"]}, "listed twice"),
        ({"methods": lambda *_: jnp.eye(3)}, "precoder must have the axes"),
        ({"methods": lambda *_: None}, "Solution or a matrix"),
        ({"methods": Method(diagonal, lambda y, *_: y.real)}, "one integer label"),
        ({"channel": lambda key, _: jax.random.normal(key, (3, 3))}, "channel must have the axes"),
        ({"methods": by_numpy}, "precoder 'by_numpy' .* NumPy or SciPy: use jax.numpy"),
        ({"methods": Method(diagonal, branching)}, "receiver 'branching' .* Python's if"),
        (
            {"channel": lambda _, link: float(link.noise)},
            "channel model '<lambda>' .* Python number",
        ),
        ({"channel": fading(48), "rx": [4, 5]}, "4 receive antennas"),
        ({"channel": fading(48)[..., :3]}, "3 transmit antennas"),
        ({"channel": fading(48) * np.nan}, "NaN"),
        ({"link": LINK.replace(tx=(4,))}, "2 devices"),
        ({"power_dbm": [0, np.nan]}, "finite"),
        ({"power_dbm": [0, 0.0]}, "twice"),
        ({"slots": 1.5}, "whole numbers"),
        ({"rx": 10**6}, "at most"),
        ({"csi_error": 1}, "below 1"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**12}, "draws must be"),
        ({"margin": 2}, "fraction"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_results(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        small_sweep(out=tmp_path, **options)
    assert not list(tmp_path.glob("[!.]*"))
