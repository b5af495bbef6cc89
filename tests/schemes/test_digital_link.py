"""The digital link, against closed-form error rates and a search over all pairs of messages."""

import itertools

import jax
import numpy as np
import plain
import pytest
from impaired import assert_mean
from jax.tree_util import Partial
from scheme_cases import KEY, Priors, scaled_blocks
from scipy.special import log_softmax, logsumexp, softmax
from scipy.stats import multivariate_normal, norm
from systems import gaussian

from taskcomm_jax.schemes.machinery import digital_tuning
from taskcomm_jax.schemes.machinery.codes import CodeSpace, class_words
from taskcomm_jax.schemes.machinery.digital import Code, Decoder, digital_link
from taskcomm_jax.system.link import Link

slow = pytest.mark.slow
PAIR = Link(tx=(2, 2), rx=2, slots=2, power_dbm=(-27.0, -24.0), noise_dbm=-30.0)
PRIORS = np.array([0.2, 0.5, 0.3])
MESSAGES = 4


def message_of(features):
    return features[:, 0]


def hand_built(words, tables, priors, *, weights=(1.0, 0.0), aligned=False):
    """A link whose devices are handed their messages, and whose server assumes no distortion."""
    code = Code(words, tables @ priors, np.asarray(aligned))
    logs = np.log(np.maximum(tables, 1e-20))
    decoder = Decoder(logs, np.zeros(()), np.asarray(-60.0), np.array(weights))
    return digital_link([Partial(message_of)] * len(words), code, decoder)


@jax.jit
def radiated(steps, priors, link, channel, messages):
    plan = steps.design(KEY, Priors(priors), link, channel)
    return plan, [steps.encode(KEY, plan, k, own[:, None]) for k, own in enumerate(messages)]


@jax.jit
def decoded(steps, plan, received, channel):
    return steps.decode(plan, received, channel)


def sent(rng, steps, priors, link, channel, messages):
    """Each device's signals, what arrives, and the server's scores."""
    plan, signals = radiated(steps, priors, link, channel, messages)
    clean = (np.concatenate(signals, axis=2) @ channel.T).reshape(messages.shape[1], -1)
    noise = gaussian(rng, *clean.shape, real=link.real) * plain.watts(link.noise_dbm) ** 0.5
    scores = decoded(steps, plan, clean + noise, channel)
    return [plain.wide(signal) for signal in signals], clean + noise, plain.wide(scores)


@pytest.mark.parametrize(
    ("points", "real"),
    [(16, False), *(pytest.param(*x, marks=slow) for x in [(4, False), (64, False), (4, True)])],
)
def test_uncoded_symbols_have_the_closed_form_error_rate_of_the_strongest_mode(points, real):
    rng, parts = np.random.default_rng(points), 1 if real else 2
    side = round(points ** (1 / parts))
    grid = np.array(list(itertools.product(np.arange(side) - (side - 1) / 2, repeat=parts)))
    words = np.zeros((1, points, 1, parts, 2))
    words[0, :, 0, :, 0] = grid  # It is left to the design to meet the budget.
    priors = np.full(points, 1 / points)
    steps = hand_built(words, np.eye(points)[None], priors)
    channel = gaussian(rng, 3, 2, real=real) / 100
    gain = np.linalg.svd(channel, compute_uv=False)[0] ** 2

    for half_distance in (0.7, 1.5, 2.5):  # In standard deviations of the noise.
        snr = half_distance**2 * (side**2 - 1) / 3
        power_dbm = -70 + 10 * np.log10(snr / gain)
        link = Link(tx=(2,), rx=3, power_dbm=power_dbm, noise_dbm=-70.0, real=real)
        messages = np.arange(2**14)[None] % points
        (signal,), _, scores = sent(rng, steps, priors, link, channel, messages)
        assert (abs(signal) ** 2).sum(2).mean() == pytest.approx(plain.watts(power_dbm), rel=1e-4)
        rate = 1 - (1 - 2 * (1 - 1 / side) * norm.sf(half_distance)) ** parts
        assert_mean(scores.argmax(1) != messages[0], rate)


def pair_case(seed, in_turn=True):
    """Random words, tables and a channel for `PAIR`, and messages that start with each in order."""
    rng = np.random.default_rng(seed)
    words = rng.normal(size=(2, MESSAGES, 2, 2, 2))
    if in_turn:
        words *= np.eye(2)[:, None, :, None, None]
    tables = softmax(2 * rng.normal(size=(2, MESSAGES, len(PRIORS))), axis=1)
    messages = np.hstack([np.tile(np.arange(MESSAGES), (2, 1)), rng.integers(4, size=(2, 196))])
    return rng, words, tables, gaussian(rng, 2, 4), messages


def heard_words(signals, channel):
    """What each device's messages add to the received signal, (devices, messages, slots·rx)."""
    pairs = zip(signals, np.split(channel, 2, axis=1), strict=True)
    return np.stack([(own[:MESSAGES] @ block.T).reshape(MESSAGES, -1) for own, block in pairs])


@pytest.mark.parametrize("seed", range(3))
def test_devices_that_send_in_turn_get_the_exact_joint_posterior(seed):
    rng, words, tables, channel, messages = pair_case(seed)
    steps = hand_built(words, tables, PRIORS)
    signals, received, scores = sent(rng, steps, PRIORS, PAIR, channel, messages)
    assert not signals[0][:, 1].any() and not signals[1][:, 0].any()

    heard, terms = heard_words(signals, channel), []
    for first, second in itertools.product(range(MESSAGES), repeat=2):
        distances = (abs(received - heard[0, first] - heard[1, second]) ** 2).sum(1, keepdims=True)
        chance = PRIORS * tables[0, first] * tables[1, second]
        terms.append(np.log(chance) - distances / plain.watts(PAIR.noise_dbm))
    expected = log_softmax(logsumexp(terms, axis=0), axis=1)
    np.testing.assert_allclose(log_softmax(scores, axis=1), expected, atol=5e-3)


@pytest.mark.parametrize("aligned", [False, True])
def test_the_joint_scores_are_those_of_one_gaussian_for_each_class(aligned):
    rng, words, tables, channel, messages = pair_case(3, in_turn=False)
    steps = hand_built(words, tables, PRIORS, weights=(0.0, 1.0), aligned=aligned)
    _, received, scores = sent(rng, steps, PRIORS, PAIR, channel, messages)
    beams = plain.wide(radiated(steps, PRIORS, PAIR, channel, messages)[0].beams[0])
    gains = np.stack(scaled_blocks(channel, PAIR))[:, 0] @ beams
    # What each real coordinate of the words adds to each real coordinate of a slot's signal.
    columns = np.stack([gains, 1j * gains], axis=1)
    columns = np.concatenate([columns.real, columns.imag], axis=2)
    means = np.einsum("kmj,kmtps->jtkps", tables, words)
    within = np.einsum("kmj,j,kmtps->tkps", tables, PRIORS, words**2)
    within -= np.tensordot(PRIORS, means**2, 1)

    signal = received.reshape(-1, 2, 2) / plain.watts(PAIR.noise_dbm) ** 0.5
    expected = np.tile(np.log(PRIORS), (len(signal), 1))
    for slot, label in itertools.product(range(2), range(3)):
        spread = np.einsum("kpas,kps,kpbs->ab", columns, within[slot], columns) + np.eye(4) / 2
        law = multivariate_normal(np.einsum("kpas,kps->a", columns, means[label, slot]), spread)
        expected[:, label] += law.logpdf(np.hstack([signal[:, slot].real, signal[:, slot].imag]))
    np.testing.assert_allclose(log_softmax(scores, 1), log_softmax(expected, 1), atol=5e-3)


@pytest.mark.parametrize("trusted", [0, 1])
def test_an_unreliable_device_counts_for_little_however_loud_it_is(trusted):
    rng, words, _, channel, messages = pair_case(4)
    messages, priors = messages % 3, np.full(3, 1 / 3)
    right = np.where(np.arange(2) == trusted, 0.9, 0.4)[:, None, None]
    tables = np.pad(np.where(np.eye(3), right, (1 - right) / 2), [(0, 0), (0, 1), (0, 0)])
    link = PAIR.replace(power_dbm=np.where(np.arange(2) == trusted, -10.0, 5.0))
    scores = sent(rng, hand_built(words, tables, priors), priors, link, channel, messages)[2]
    np.testing.assert_array_equal(scores.argmax(1), messages[trusted])
    expected = tables[0, messages[0]] * tables[1, messages[1]]
    expected /= expected.sum(1, keepdims=True)
    np.testing.assert_allclose(softmax(scores, axis=1), expected, atol=1e-3)


def test_a_device_whose_channel_is_zero_leaves_the_decision_to_the_other():
    rng, words, tables, channel, messages = pair_case(5, in_turn=False)
    link, steps = PAIR.replace(power_dbm=(-5.0, -5.0)), hand_built(words, tables, PRIORS)
    scores = sent(rng, steps, PRIORS, link, channel * [1, 1, 0, 0], messages)[2]
    expected = log_softmax(np.log(PRIORS * tables[0, messages[0]]), axis=1)
    np.testing.assert_allclose(log_softmax(scores, axis=1), expected, atol=1e-3)


def assert_on_a_grid(values, bits):
    """Odd multiples of one half step, of which there are 2^bits."""
    sizes = abs(values.ravel())
    halves = [sizes.max() / top for top in range(1, 2**bits, 2)]
    assert any(np.allclose(sizes / half % 2, 1, atol=1e-3) for half in halves)


@slow
@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("access", ["at-once", "aligned", "in-turn"])
def test_words_lie_on_a_qam_grid_at_unit_power_in_the_devices_own_slots(access, bits):
    link, rng = Link(tx=(2, 1, 3), rx=2, slots=5), np.random.default_rng(bits)
    tables = softmax(3 * rng.normal(size=(3, 7, 3)), axis=1)
    space = digital_tuning._space(link, np.tile([4.0, 2.0], (3, 1)), 2, access, bits)
    of_classes = class_words(KEY, PRIORS, plain.adjoint(tables**0.5) @ tables**0.5, space, 5.0)
    code = digital_tuning._message_code(tables, PRIORS, space, of_classes)
    np.testing.assert_allclose(code.frequencies, tables @ PRIORS, rtol=1e-5)

    for words, shares in ((of_classes, np.tile(PRIORS, (3, 1))), (code.words, tables @ PRIORS)):
        words = plain.wide(words)
        in_slots = words[:, :, np.arange(link.slots) % words.shape[2]]
        powers = np.einsum("km,kmtps->kt", shares, in_slots**2)
        np.testing.assert_allclose(powers.mean(1), 1, rtol=1e-4)
        assert (powers > 0).sum(0).tolist() == [1 if access == "in-turn" else 3] * link.slots
        assert not words[1, ..., 1].any()  # One antenna has no second stream.
        for device, stream in [(0, 0), (0, 1), (1, 0), (2, 0), (2, 1)]:
            assert_on_a_grid(in_slots[device, :, powers[device] > 0, :, stream], bits)
    if access == "aligned":
        np.testing.assert_allclose(of_classes[0], of_classes[2], atol=1e-6)


@slow
@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("snr", [3.0, 10.0])
def test_a_code_for_four_labels_in_one_symbol_is_as_good_as_qpsk(snr, bits):
    def union_bound(points):
        distances = abs(points[:, None] - points)[~np.eye(4, dtype=bool)]
        return norm.sf(distances * (snr / 2) ** 0.5).sum() / 4

    arrays = np.full((1, 1), snr), np.ones((1, 1, 2, 1), bool), np.ones(1), float(bits), False
    space, distinct = CodeSpace(*map(np.asarray, arrays)), np.full((1, 4, 4), 1e-30)
    for seed in range(4):
        words = class_words(jax.random.key(seed), np.full(4, 0.25), distinct, space, 1.0)
        found = plain.wide(words).reshape(4, 2) @ [1, 1j]
        assert union_bound(found) < 1.1 * union_bound(1j ** np.arange(4))
