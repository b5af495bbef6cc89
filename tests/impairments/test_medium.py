"""All the impairments together: in `transmit` and `link_loss`, in both precisions, and lowered."""

import copy
import functools

import impaired
import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from impaired import EVERYTHING, assert_mean
from lowering import assert_fit_for_accelerators
from scipy.special import log_softmax
from systems import gaussian, mixture, one_draw, small

import taskcomm_jax as tc
from taskcomm_jax import impairments
from taskcomm_jax.impairments.medium import faults_key, met_channel
from taskcomm_jax.learning import link_loss

KEY = jax.random.key(0)
STATS, LINK = small(slots=2)
FEATURES, LABELS = mixture((4, 2), 3)
PRECODER, CHANNEL = one_draw(STATS, LINK, conjugate=True)
PRECODER *= 3
SIGNALS = gaussian(np.random.default_rng(0), 600, 2, 5) / 100
RECEIVED = gaussian(np.random.default_rng(0), 600, 6) / 100
ARGUMENTS = {
    "quantised_feedback": lambda link: (PRECODER, STATS, link),
    "bad_views": lambda link: (KEY, FEATURES, STATS, link),
    "amplifier": lambda link: (SIGNALS, link),
    "phase_noise": lambda link: (KEY, SIGNALS, link),
    "phase_offsets": lambda link: (KEY, link, CHANNEL),
    "dropout": lambda link: (KEY, link, CHANNEL),
    "interference": lambda link: (KEY, RECEIVED, link),
    "adc": lambda link: (RECEIVED, link),
}
SMOOTH = {name: value for name, value in EVERYTHING.items() if not name.endswith("_bits")}


def each_alone(link):
    # These are copies, since JAX remembers an array in the precision in which it first met it.
    given = {name: copy.deepcopy(arguments(link)) for name, arguments in ARGUMENTS.items()}
    return {name: getattr(impairments, name)(*given[name]) for name in given}


def input_of(name):
    return next(x for x in ARGUMENTS[name](LINK) if isinstance(x, np.ndarray))


def test_a_function_whose_setting_is_not_set_returns_its_input():
    for name, found in each_alone(LINK).items():
        np.testing.assert_allclose(found, input_of(name), rtol=1e-6)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_an_array_of_the_wrong_shape_is_refused(name):
    given = ARGUMENTS[name](LINK.replace(**EVERYTHING))
    cut = [x[..., 1:] if isinstance(x, np.ndarray) else x for x in given]
    with pytest.raises(tc.InputError, match="must have the axes"):
        getattr(impairments, name)(*cut)


@pytest.mark.slow
def test_float32_and_float64_meet_the_same_faults():
    link = LINK.replace(**EVERYTHING | {"dropout": 0.5}, subcarriers=True)
    narrow = jax.device_get(each_alone(link))
    with jax.enable_x64(True):
        wide = jax.device_get(each_alone(link))
    for name in ARGUMENTS:
        assert (narrow[name].real.dtype, wide[name].real.dtype) == (np.float32, np.float64), name
        np.testing.assert_allclose(narrow[name], wide[name], atol=1e-5 * abs(wide[name]).max())
        assert not np.allclose(wide[name], input_of(name)), name


def by_slot(rows):
    """From a row for each sample, by device and then slot, to (samples, slots, antennas)."""
    own = (rows[:, part] for part, _ in plain.blocks(STATS, LINK))
    return np.concatenate([x.reshape(len(rows), LINK.slots, -1) for x in own], axis=2)


@pytest.mark.parametrize("subcarriers", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_transmit_applies_them_in_their_order_with_the_noise_of_ideal_radios(subcarriers):
    link, key = LINK.replace(**EVERYTHING, subcarriers=subcarriers), faults_key(KEY)
    noise = np.asarray(tc.transmit(KEY, FEATURES, 0 * PRECODER, STATS, LINK, CHANNEL))
    sensed = plain.wide(impairments.bad_views(key, FEATURES, STATS, link))
    # The devices take out the mean of the training features, and not that of what they sense.
    centred = sensed - FEATURES.mean(0)
    signals = by_slot(plain.sent(np.vstack([centred, -centred]), PRECODER, STATS)[: len(sensed)])
    signals = np.asarray(impairments.phase_noise(key, impaired.amplified(signals, link), link))
    received = np.einsum("trn,stn->str", CHANNEL, signals).reshape(noise.shape) + noise
    expected = impaired.digitised(np.asarray(impairments.interference(key, received, link)), link)
    found = np.asarray(tc.transmit(KEY, FEATURES, PRECODER, STATS, link, CHANNEL))
    # The twin's step has four digits, so a value at the very edge of a cell may land in the next.
    assert np.mean(abs(found - expected) > 1e-3 * expected.std()) < 5e-3


def test_transmit_leaves_the_precoder_and_the_channel_as_they_are_given():
    link = LINK.replace(feedback_bits=1, phase_offset_deg=90, dropout=1)
    found, ideal = (tc.transmit(KEY, FEATURES, PRECODER, STATS, x, CHANNEL) for x in (link, LINK))
    np.testing.assert_allclose(found, ideal, atol=1e-8)


@pytest.mark.slow
def test_the_loss_is_that_of_the_map_classifier_on_what_transmit_delivers():
    link = LINK.replace(**EVERYTHING | {"dropout": 0.01})
    precoder = impaired.fed_back(PRECODER, FEATURES, STATS, link)
    sensed = plain.wide(impairments.bad_views(faults_key(KEY), FEATURES, STATS, link))
    centred = sensed - FEATURES.mean(0)
    shares = plain.budget_shares(np.vstack([centred, -centred]), precoder, STATS, link)
    precoder /= np.repeat(np.sqrt(shares), [4, 6])[:, None]
    system = precoder, STATS, link, met_channel(faults_key(KEY), link, CHANNEL)
    scores = tc.receivers.log_likelihoods(tc.transmit(KEY, FEATURES, *system), *system)
    logs = log_softmax(np.asarray(scores) + np.log(STATS.priors), axis=1)
    found = link_loss(KEY, FEATURES, LABELS, PRECODER, STATS, link, CHANNEL)
    assert found == pytest.approx(-logs[np.arange(len(LABELS)), LABELS].mean(), rel=2e-3)


@pytest.mark.slow
def test_with_no_impairment_the_robust_receiver_has_the_same_loss():
    loss = functools.partial(link_loss, KEY, FEATURES, LABELS, PRECODER, STATS, LINK, CHANNEL)
    assert loss(robust_receiver=True) == loss()


@pytest.mark.slow
def test_the_robust_receiver_lowers_the_loss():
    link = LINK.replace(**EVERYTHING | {"interference_db": 10.0, "power_dbm": 10.0})

    def gained(key):
        loss = functools.partial(link_loss, key, FEATURES, LABELS, PRECODER, STATS, link, CHANNEL)
        return loss() - loss(robust_receiver=True)

    gains = np.asarray(jax.jit(lambda keys: jax.lax.map(gained, keys))(jax.random.split(KEY, 32)))
    assert gains.mean() > 4 * gains.std() / np.sqrt(len(gains))


@pytest.mark.slow
def test_a_users_impairment_raises_the_loss_only_if_it_changes_the_signal():
    def keep(key, link, received):
        return received

    def mute_the_first(key, link, device, signal):
        return device * signal

    def losses(channel, **functions):
        given = FEATURES, LABELS, PRECODER, STATS, LINK, channel
        own = tc.Impairment(**functions) if functions else None
        loss = jax.vmap(lambda key: link_loss(key, *given, impairment=own))
        return np.asarray(jax.jit(loss)(jax.random.split(KEY, 32)))

    muted = CHANNEL * np.repeat([0, 1], LINK.tx)
    told = losses(muted)
    assert_mean(losses(muted, on_received=keep) - told)
    # The receiver does not know of the fault, so it does worse than one that is told.
    assert (losses(CHANNEL, on_signal=mute_the_first) > told).all()


def through_everything(features, precoder, link, channel, robust_receiver):
    labels = LABELS[: len(features)]
    stats = tc.fit_stats(features, labels, (4, 2), classes=3)
    system = precoder, stats, link, channel
    return link_loss(KEY, features, labels, *system, robust_receiver=robust_receiver)


@pytest.mark.slow
@pytest.mark.parametrize("robust_receiver", [False, True])
def test_where_the_link_is_smooth_the_gradient_is_that_of_finite_differences(robust_receiver, x64):
    stats, link = small(rx=2, **SMOOTH | {"dropout": 1e-6})
    point = FEATURES[:60], *one_draw(stats, link, conjugate=True), link.power_dbm, link.clip_db
    moves = [np.random.default_rng(0).normal(size=x.shape) for x in point]

    @jax.jit
    @jax.value_and_grad
    def along(steps):
        moved = [x * (1 + step * move) for x, step, move in zip(point, steps, moves, strict=True)]
        z, precoder, channel, power, clip_db = moved
        changed = link.replace(power_dbm=power, clip_db=clip_db)
        return through_everything(z, precoder, changed, channel, robust_receiver)

    slopes = [(along(1e-6 * unit)[0] - along(-1e-6 * unit)[0]) / 2e-6 for unit in np.eye(5)]
    assert np.abs(slopes).min() > 1e-5
    np.testing.assert_allclose(along(np.zeros(5))[1], slopes, rtol=1e-4)


@pytest.mark.slow
def test_the_surrogate_gradient_is_finite_at_the_extremes_and_leads_downhill():
    @jax.jit
    @jax.value_and_grad
    def loss(point, link):
        return through_everything(*point, link, CHANNEL, True)

    point, link = (FEATURES, PRECODER), LINK.replace(**EVERYTHING | {"dropout": 1e-6})
    extremes = [{"adc_bits": 1, "feedback_bits": 1}, {"bad_views": 1.0}, {"dropout": 1.0}]
    for changes in extremes:
        value, slopes = loss(point, link.replace(**changes))
        assert all(np.isfinite(x).all() for x in (value, *slopes)), changes
    before, slopes = loss(point, link)
    for index, slope in enumerate(map(np.asarray, slopes)):
        moved = list(point)
        moved[index] = point[index] - 0.2 * slope.conj() * point[index].std() / slope.std()
        assert loss(tuple(moved), link)[0] < before - 0.01


@pytest.mark.slow
def test_the_functions_and_the_gradient_of_the_loss_lower_for_accelerators(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # No other test has seven antennas here, so none meets a trace made for another platform.
    stats, link = small(rx=7, slots=3, subcarriers=True, **EVERYTHING)
    precoder, channel = one_draw(stats, link)

    def everything(features, precoder, link, channel):
        slopes = jax.grad(through_everything)(features, precoder, link, channel, True)
        received = tc.transmit(KEY, features, precoder, stats, link, channel)
        return slopes, impairments.interference(KEY, jnp.conj(received), link)

    traced = jax.jit(everything).trace(FEATURES[:50], precoder, link, channel)
    assert_fit_for_accelerators(traced.lower(lowering_platforms=("cuda", "tpu")).as_text())
