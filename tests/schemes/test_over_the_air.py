"""Adding vectors in the air: the filters and the combiner, against closed forms."""

import jax
import numpy as np
import plain
import pytest
from impaired import assert_mean
from scheme_cases import KEY, scaled_blocks
from systems import gaussian

from taskcomm_jax.schemes.machinery import beams
from taskcomm_jax.schemes.machinery import over_the_air as air
from taskcomm_jax.system.link import Link

slow = pytest.mark.slow
LINK = Link(tx=(2, 3, 2), rx=3, slots=2, power_dbm=(-24.0, -27.0, -21.0), noise_dbm=-30.0)
SINGLE = Link(tx=(1,) * 4, rx=1, power_dbm=-30.0, noise_dbm=-30.0)


@jax.jit
def designed(spreads, link, channel):
    """The filters, (slots, devices, tx, streams), and the combiner, (slots, rx, streams)."""
    filters = air.design(spreads, max(air.ROUNDS), KEY, None, link, channel).filters
    gains = beams.device_blocks(channel, link) @ filters
    return filters, air.combiner(gains, spreads.mean(0, keepdims=True))


def case(seed, link=LINK, per_slot=False):
    """Square roots of each Σ_k, those covariances in every slot, and a channel."""
    rng = np.random.default_rng(seed)
    roots = gaussian(rng, len(link.tx), 2, 2, real=link.real) / 2 + np.eye(2)
    spreads = np.stack([roots @ plain.adjoint(roots)] * link.slots)
    shape = (link.slots,) if per_slot else ()
    return roots, spreads, gaussian(rng, *shape, link.rx, sum(link.tx), real=link.real)


def gains_of(filters, link, channel):
    """Each H_kB_k, (devices, slots, rx, streams)."""
    blocks, filters = scaled_blocks(channel, link), plain.wide(filters)
    return np.stack([own @ filters[:, k, : link.tx[k]] for k, own in enumerate(blocks)])


def closed_form_mse(filters, combiner, spreads, link, channel):
    combiner = plain.wide(combiner)
    misses = plain.adjoint(combiner) @ gains_of(filters, link, channel) - np.eye(spreads.shape[-1])
    misfit = np.einsum("ktaa->t", misses @ spreads[0][:, None] @ plain.adjoint(misses)).real
    return (misfit + (abs(combiner) ** 2).sum((1, 2))).mean()


def shares_of_budgets(filters, spreads):
    filters = plain.wide(filters)
    return np.einsum("tkaa->k", filters @ spreads @ plain.adjoint(filters)).real / len(spreads)


@pytest.mark.parametrize(
    ("real", "per_slot"), [(False, False), pytest.param(True, True, marks=slow)]
)
def test_the_error_of_the_sum_is_the_closed_form_mse(real, per_slot):
    link, rng, samples = LINK.replace(real=real), np.random.default_rng(1), 20_000
    roots, spreads, channel = case(0, link, per_slot)
    filters, combiner = designed(spreads, link, channel)
    vectors = gaussian(rng, 3, samples, link.slots, 2, real=real) @ roots.mT[:, None]
    radiate = jax.jit(beams.on_antennas, static_argnums=3)
    signals = [plain.wide(radiate(own, filters, link, k)) for k, own in enumerate(vectors)]
    powers = np.stack([(abs(own) ** 2).sum(2).mean(1) for own in signals], axis=1)
    assert_mean(powers / plain.watts(link.power_dbm), shares_of_budgets(filters, spreads))

    received = (channel @ np.concatenate(signals, axis=2)[..., None])[..., 0]
    received /= plain.watts(link.noise_dbm) ** 0.5
    received += gaussian(rng, *received.shape, real=real)
    sums = (plain.adjoint(plain.wide(combiner)) @ received[..., None])[..., 0]
    errors = (abs(sums - vectors.sum(0)) ** 2).sum(2).mean(1)
    assert_mean(errors, closed_form_mse(filters, combiner, spreads, link, channel))
    assert errors.mean() < 0.2 * (abs(vectors.sum(0)) ** 2).sum(2).mean()


@pytest.mark.parametrize("seed", range(3))
def test_the_combiner_is_the_lmmse_estimator_of_the_sum(seed):
    roots, spreads, channel = case(seed)
    filters, combiner = designed(spreads, LINK, channel)
    # The sum and the received signal are both linear in white variables, the noise among them.
    heard = np.hstack([*(gains_of(filters, LINK, channel)[:, 0] @ roots), np.eye(3)])
    wanted = np.hstack([*roots, np.zeros((2, 3))])
    expected = np.linalg.lstsq(plain.adjoint(heard), plain.adjoint(wanted))[0]
    np.testing.assert_allclose(combiner[0], expected, atol=5e-3 * abs(expected).max())


def test_the_error_falls_with_the_power_and_all_but_vanishes():
    _, spreads, channel = case(3)
    errors = []
    for more_db in (-20, 0, 20, 40):
        link = LINK.replace(power_dbm=LINK.power_dbm + more_db)
        errors.append(closed_form_mse(*designed(spreads, link, channel), spreads, link, channel))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-3 * np.einsum("kaa->", spreads[0]).real


def threshold_optimum(amplitudes):
    """At the receive scale a, each device inverts its channel, or else sends at full power."""
    scales = np.geomspace(1e-4, 1e3, 100_000)
    return (((np.minimum(np.outer(scales, amplitudes), 1) - 1) ** 2).sum(1) + scales**2).min()


@pytest.mark.parametrize("snr_db", [-10, 0, 10, 20, 30])
def test_single_antennas_reach_the_threshold_optimum(snr_db):
    rng, spreads, ratios = np.random.default_rng(0), np.ones((1, 4, 1, 1), complex), []
    for channel in gaussian(rng, 20, 1, 4) * 10 ** (snr_db / 20):
        found = closed_form_mse(*designed(spreads, SINGLE, channel), spreads, SINGLE, channel)
        ratios.append(found / threshold_optimum(abs(channel[0])))
    assert min(ratios) > 1 - 1e-3 and np.mean(ratios) < 1.05


@pytest.mark.parametrize("fade", [1e-3, 0.0])
def test_one_faded_device_does_not_turn_down_the_rest(fade):
    _, spreads, channel = case(4)
    link = LINK.replace(power_dbm=LINK.power_dbm + 10)
    channel[:, :2] *= fade
    filters, combiner = designed(spreads, link, channel)
    responses = plain.adjoint(plain.wide(combiner)) @ gains_of(filters, link, channel)
    np.testing.assert_allclose(responses[1:, 0], [np.eye(2)] * 2, atol=0.1)
    assert shares_of_budgets(filters, spreads)[1:].max() > 0.9
    # Little is lost besides the faded device's own term.
    lost = closed_form_mse(filters, combiner, spreads, link, channel)
    assert lost < 1.1 * np.trace(spreads[0, 0]).real


def test_a_channel_of_zeros_gives_finite_filters_and_a_combiner_of_zeros():
    _, spreads, channel = case(0)
    filters, combiner = designed(spreads, LINK, 0 * channel)
    assert np.isfinite(filters).all() and not np.any(combiner)


def test_a_stream_that_carries_nothing_has_zeros_in_both_filters():
    _, spreads, channel = case(5)
    filters, combiner = designed(spreads * np.diag([1, 0]), LINK, channel)
    assert np.any(filters[..., 0]) and not np.any(filters[..., 1]) and not np.any(combiner[..., 1])


@pytest.mark.parametrize(
    ("bits", "per_slot"), [(None, False), pytest.param(1, True, marks=slow)], ids=str
)
def test_no_device_exceeds_its_budget_or_uses_an_antenna_that_it_lacks(bits, per_slot):
    for seed, more_db in enumerate(np.linspace(-60, 80, 29)):
        link = LINK.replace(power_dbm=LINK.power_dbm + more_db, feedback_bits=bits)
        _, spreads, channel = case(seed, link, per_slot)
        spreads *= np.array([0.2, 1.8])[:, None, None, None]  # The slots carry unequal powers.
        filters = designed(spreads, link, channel)[0]
        assert 0.1 < shares_of_budgets(filters, spreads).max() < 1 + 1e-4
        assert not np.any(filters[:, ::2, 2])
        if bits:
            assert len(np.unique(abs(filters[:, 1].real))) == 1


def test_the_spreads_are_second_moments_repeated_over_the_slots():
    entries = np.random.default_rng(0).normal(size=(3, 50, 2, 4))
    found = air.spreads_of(entries, LINK.replace(slots=3))
    symbols = entries[1, :, 0, :2] + 1j * entries[1, :, 0, 2:]
    np.testing.assert_allclose(found[::2, 1], [symbols.T @ symbols.conj() / 50] * 2)
