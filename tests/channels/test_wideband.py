"""TDL and CDL channels, and their ageing, against closed forms."""

import functools
import json

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from scipy.special import j0

from taskcomm_jax.channels import cdl, rician, tdl
from taskcomm_jax.channels.ageing import jakes
from taskcomm_jax.channels.profiles import RAY_OFFSETS, profile_named
from taskcomm_jax.channels.subcarriers import on_subcarriers
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.compile import jit
from taskcomm_jax.system.link import Link

LINK = Link(tx=(2, 4), rx=4, slots=6)
SPREAD_S, SPACING_HZ, MOVED = 300e-9, 480e3, 0.3
KEY = jax.random.key(0)
BAND = {"delay_spread_s": SPREAD_S, "subcarrier_spacing_hz": SPACING_HZ, "scale": "unit-entries"}
MODELS = {
    "rician": functools.partial(rician, factor=3.0, per_slot=True, scale="unit-entries"),
    "tdl-c": functools.partial(tdl, profile="C", rx_correlation=0.6, tx_correlation=0.3, **BAND),
    "tdl-e": functools.partial(tdl, profile="E", **BAND),
    "cdl-b": functools.partial(cdl, profile="B", **BAND),
    "cdl-d": functools.partial(cdl, profile="D", rx_rows=2, tx_rows=2, bearing_deg=(0, 40), **BAND),
}


@functools.cache
def drawn(name):
    """(draws, slots, rx, tx), in place and after moving."""
    # Unlike the tests' own `jax.jit`, this one optimises, which pays with so many rays to sum.
    program = jit(jax.vmap(lambda k, x: MODELS[name](k, LINK, moved_wavelengths=x), (0, None)))
    return [np.asarray(program(jax.random.split(KEY, 2048), x), complex) for x in (0.0, MOVED)]


def assert_mean(samples, expected):
    error = samples.std(0) / np.sqrt(len(samples))
    np.testing.assert_array_less(abs(samples.mean(0) - expected), 4.5 * error + 1e-5)


def outer(vectors):
    return vectors[:, :, None] * vectors[:, None].conj()


def rays(name, angle):
    """(cluster, ray), in radians. A line of sight has no spread."""
    table = profile_named(name[-1])
    spreads = np.full(len(table.powers), table.spreads_deg[angle])
    spreads[: int(table.line_of_sight)] = 0
    return np.radians(table.angles_deg[angle][:, None] + np.outer(spreads, RAY_OFFSETS))


@pytest.mark.parametrize("letter", "ABCDE")
def test_the_tables_are_those_that_sionna_holds(letter, outside_data):
    for kind in ("TDL", "CDL"):
        theirs = json.loads(outside_data(f"tr38901/{kind}-{letter}.json").read_text())
        ours, powers = profile_named(letter, tapped=kind == "TDL"), np.array(theirs["powers"])
        assert ours.delays.tolist() == theirs["delays"] and ours.line_of_sight == theirs["los"]
        np.testing.assert_allclose(10 * np.log10(ours.powers / ours.powers[0]), powers - powers[0])
    assert ours.angles_deg.tolist() == [theirs[name] for name in ("aod", "aoa", "zod", "zoa")]
    assert ours.spreads_deg.tolist() == [theirs[n] for n in ("cASD", "cASA", "cZSD", "cZSA")]


def test_the_offsets_of_the_rays_have_unit_spread():
    assert RAY_OFFSETS.std() == pytest.approx(1, abs=1e-4) and len(RAY_OFFSETS) == 20


@pytest.mark.parametrize("name", list(MODELS)[1:])
def test_the_frequency_correlation_is_the_transform_of_the_delay_profile(name):
    channels, table = drawn(name)[0], profile_named(name[-1], tapped="tdl" in name)
    turns = np.outer(np.arange(LINK.slots) * SPACING_HZ, table.delays * SPREAD_S)
    seen = (channels * channels[:, :1].conj()).mean((2, 3))
    assert_mean(seen, np.exp(-2j * np.pi * turns) @ table.powers)
    assert_mean(channels, 0)
    assert_mean(channels[..., 0] * channels[..., 2].conj(), 0)


def test_taps_have_the_kronecker_correlation():
    at_devices = block_diag(*(toeplitz(0.3 ** np.arange(n)) for n in LINK.tx))
    expected = np.kron(toeplitz(0.6 ** np.arange(4)), at_devices)
    assert_mean(outer(drawn("tdl-c")[0][:, 3].reshape(-1, 24)), expected)


@pytest.mark.parametrize("name", ["tdl-e", "cdl-d"])
def test_a_line_of_sight_does_not_fade(name):
    direct = profile_named(name[-1]).powers[0]
    assert_mean((abs(drawn(name)[0]) ** 4).mean((1, 2, 3)), 2 - direct**2)


def test_planar_arrays_have_the_correlation_of_their_rays_with_the_ends_swapped():
    def correlation(azimuths, zeniths):
        column, row = np.divmod(np.arange(4), 2)
        level = (np.sin(azimuths)[:, :, None] * np.sin(zeniths)[:, None])[..., None]
        steering = np.exp(1j * np.pi * (level * column + np.cos(zeniths)[:, None, :, None] * row))
        return np.einsum("cija,cijb->cab", steering, steering.conj()) / 400

    server = correlation(rays("cdl-d", 0) + np.radians(40), rays("cdl-d", 2))
    device = correlation(rays("cdl-d", 1), rays("cdl-d", 3))
    expected = sum(map(np.kron, profile_named("D").powers[:, None, None] * server, device))
    assert_mean(outer(drawn("cdl-d")[0][:, 2, :, 2:].reshape(-1, 16)), expected)


def test_random_bearings_give_a_linear_array_a_bessel_correlation():
    channels, powers = drawn("cdl-b")[0][:, 0], profile_named("B").powers
    for angle, line in ((2, channels[:, :, 0]), (3, channels[:, 0, 2:])):
        phases = np.pi * np.arange(4)[:, None, None] * np.sin(rays("cdl-b", angle))
        assert_mean(line * line[:, :1].conj(), j0(phases).mean(2) @ powers)
    # Devices of one bearing would lean the same way in the same draws.
    first, second = ((channels[:, 1:, k] * channels[:, :-1, k].conj()).sum(1) for k in (0, 2))
    assert_mean(first * second.conj(), first.mean() * second.mean().conj())


@pytest.mark.parametrize("name", MODELS)
def test_moving_gives_the_jakes_correlation_and_keeps_the_gain(name):
    here, there = drawn(name)
    expected = j0(2 * np.pi * MOVED)
    if "cdl" in name:  # A ray from above or below shifts by less.
        expected = j0(2 * np.pi * MOVED * np.sin(rays(name, 3))).mean(1)
        expected = expected @ profile_named(name[-1]).powers
    assert_mean((there * here.conj()).mean((1, 2, 3)), expected)
    assert_mean((abs(there) ** 2).mean((1, 2, 3)), 1)


def test_the_jakes_shares_hold_from_a_hair_to_a_long_way():
    ways = np.concatenate([[0], np.geomspace(1e-6, 1e3, 200)])
    kept, lost = jax.jit(jax.vmap(jakes))(-ways)
    np.testing.assert_allclose(kept, j0(2 * np.pi * ways), atol=2e-5)
    np.testing.assert_allclose(np.abs(lost), np.sqrt(1 - j0(2 * np.pi * ways) ** 2), rtol=1e-4)


@pytest.mark.parametrize("model", [tdl, cdl])
def test_gradients_in_the_spread_and_the_way_moved_match_differences(model, x64):
    def probe(x):
        channel = model(KEY, Link((1,), 2, 3), "D", 1e-7 * x[0], 1e6, moved_wavelengths=x[1])
        return channel.imag.sum()

    both, x, step = jax.jit(jax.value_and_grad(probe)), np.array([3.0, 0.0]), 1e-6
    slopes = [(both(x + d)[0] - both(x - d)[0]) / (2 * step) for d in step * np.eye(2)]
    np.testing.assert_allclose(both(x)[1], slopes, rtol=1e-5)
    assert np.isnan(both(np.array([-1.0, 0.0]))[0])


def test_thousands_of_turns_stay_accurate_in_float32():
    delays, paths = np.array([20.6519]), np.ones((1, 1, 1), np.complex64)
    exact = np.exp(-2j * np.pi * np.arange(4096) * 120e3 * 1e-6 * delays)
    turned = functools.partial(on_subcarriers, paths, delays, 4096, spacing_hz=120e3)
    np.testing.assert_allclose(turned(1e-6).ravel(), exact, atol=1e-6)
    # A traced spread is itself rounded to float32, which is felt after 10,000 turns.
    np.testing.assert_allclose(jax.jit(turned)(1e-6).ravel(), exact, atol=1e-2)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (tdl, {"profile": "F"}, "Unknown profile 'F': choose from A, B, C, D, E"),
        (cdl, {"delay_spread_s": -1e-9}, "delay_spread_s must be at least 0"),
        (tdl, {"delay_spread_s": 300}, "above 1 ms, so surely in the wrong unit"),
        (tdl, {"subcarrier_spacing_hz": 0}, "must be positive"),
        (tdl, {"link": LINK.replace(real=True)}, "no real link"),
        (cdl, {"tx_rows": 4}, r"divides the array's antennas \(2, 4\)"),
        (cdl, {"bearing_deg": (1, 2, 3)}, "one value or 2"),
        (cdl, {"bearing_deg": "north"}, 'or "random"'),
        (rician, {"moved_wavelengths": np.nan}, "must be finite"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(functools.partial(model, **{"link": LINK} | options), KEY)


def test_a_spacing_in_kilohertz_is_warned_of():
    with pytest.warns(UserWarning, match="only 30 Hz apart"):
        jax.eval_shape(functools.partial(tdl, link=LINK, subcarrier_spacing_hz=30), KEY)
