"""Every public pure function, given each of its arguments in each wrong form."""

import functools
import inspect
import itertools

import jax
import numpy as np
import pytest
from systems import mixture, one_draw, small

import taskcomm_jax as tc

FUNCTIONS = {
    f"{module.__name__.rpartition('.')[2]}.{name}": getattr(module, name)
    for module in (tc.channels, tc.objectives, tc.precoders, tc.receivers)
    for name in module.__all__
    if name.islower() and name != "maximise"
} | {f.__name__: f for f in (tc.pack, tc.unpack, tc.transmit, tc.transmit_power)}
FUNCTIONS |= {"effective_channel": tc.effective_channel, "own": tc.precoders.maximise(tc.delta_r)}
UNUSED_KEYS = ("precoders.iwf", "precoders.none")
every_function = pytest.mark.parametrize("name", FUNCTIONS)


@functools.cache
def valid(real):
    """A good value for each argument. No two have one shape, so that any swap can be told."""
    stats, link = small(real, rx=4, slots=2)
    precoder, channel = one_draw(stats, link)
    features, labels = mixture((4, 2), 3, samples=20)
    width, zeros = sum(stats.widths), functools.partial(np.zeros, dtype=precoder.dtype)
    return {
        "key": jax.random.key(0),
        "stats": stats,
        "link": link,
        "channel": channel[0],
        "precoder": precoder,
        "init": precoder,
        "features": features,
        "estimates": features,
        "labels": labels,
        "symbols": np.zeros((20, 3), complex),
        "dims": (4, 2),
        "received": zeros((20, 8)),
        "u": zeros((8, width)),
        "w": (zeros((width, width)), zeros((3, 8, 8))),
        "error": 0.1,
        "loading": 0.1,
        "rtol": 0.1,
        "steps": 2,
    }


def arguments_of(name, real=False):
    return {
        k: v for k, v in valid(real).items() if k in inspect.signature(FUNCTIONS[name]).parameters
    }


def assert_refused(name, arguments, cause):
    with pytest.raises(tc.InputError, match=cause):
        FUNCTIONS[name](**arguments)


def batch(tree):
    return jax.tree.map(lambda leaf: jax.numpy.stack([leaf] * 7), tree)


@every_function
def test_a_wrong_size_or_rank_is_refused_with_the_name_and_the_axes(name):
    good = arguments_of(name)
    singles = {"stats", "link", "w", "error", "loading", "rtol"}
    singles |= set() if name in UNUSED_KEYS else {"key"}
    any_rank = name in ("pack", "unpack")
    for argument, value in good.items():
        if isinstance(value, np.ndarray) and (name, argument) != ("receivers.nmse", "features"):
            ranks = [] if any_rank else [value[0], np.stack([value] * 7)]
            for wrong in (value[..., 1:], *ranks):
                cause = rf"^{argument} must .* the axes \(.+\) = \(.*\d.*\), not "
                assert_refused(name, good | {argument: wrong}, cause)
        elif argument in singles:
            random_start = {k: v for k, v in good.items() if k != "init"}
            assert_refused(name, random_start | {argument: batch(value)}, rf"\b{argument}\S* must")


@every_function
def test_swapped_arguments_are_refused(name):
    good = arguments_of(name)
    parameters = inspect.signature(FUNCTIONS[name]).parameters
    positional = [k for k in good if parameters[k].kind != inspect.Parameter.KEYWORD_ONLY]
    for a, b in itertools.combinations(positional, 2):
        if good[a] is not good[b]:
            assert_refused(name, good | {a: good[b], b: good[a]}, rf"^({a}|{b})\b")


@every_function
def test_real_and_complex_are_not_mixed_up(name):
    for real in (False, True):
        good = arguments_of(name, real)
        for argument in {"received", "symbols"} & set(good) if not real else ():
            assert_refused(
                name, good | {argument: good[argument].real}, f"^{argument} must be complex"
            )
        always_real = {"estimates"} if "estimates" in good else {"features", "labels"}
        signals = {"channel", "precoder", "init", "received", "u"} if real else set()
        for argument in (always_real | signals) & set(good):
            assert_refused(
                name, good | {argument: good[argument] + 0j}, f"^{argument} must be real"
            )
    if {"stats", "link"} <= set(good):
        assert_refused(name, good | {"link": valid(False)["link"]}, "real=True")


def test_the_message_gives_every_form_with_its_sizes():
    good = arguments_of("effective_channel")
    with pytest.raises(tc.InputError) as refusal:
        tc.effective_channel(**good | {"channel": good["channel"].T})
    assert str(refusal.value) == (
        "channel must have the axes (rx, tx) = (4, 5) or (slots, rx, tx) = (2, 4, 5), not (5, 4)."
    )


def test_a_raw_key_and_lists_are_still_taken():
    good = arguments_of("transmit")
    loose = {"key": jax.random.PRNGKey(0), "features": good["features"][:2].tolist()}
    strict = {"features": good["features"][:2]}
    np.testing.assert_allclose(tc.transmit(**good | loose), tc.transmit(**good | strict), atol=1e-6)
