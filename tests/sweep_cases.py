"""One small system for the tests of sweeps, so that they share their compiled programs."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from taskcomm_jax import Scheme, pack, receivers, sweep
from taskcomm_jax.data.features import Features, spans
from taskcomm_jax.results.fingerprints import Fingerprint
from taskcomm_jax.results.records import Records, Run
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.metrics import draw_dtype
from taskcomm_jax.system.link import Link

BLOCK = 16
LINK = Link(tx=(2, 2), rx=4, power_dbm=-5.0)


def features(seed=0, test_samples=64):
    """Three overlapping classes of unequal size, from two devices of two symbols each."""
    rng = np.random.default_rng(seed)
    means = rng.normal(size=(3, 8)) / 4

    def split(count):
        labels = np.resize([0, 1, 1, 2], count)
        return means[labels] + rng.normal(size=(count, 8)) / 8, labels

    return Features(*split(400), *split(test_samples), dims=(4, 4), name="blobs")


DATA = features()


def mirrored(data=DATA):
    """Each sample, or minus it. All class means are then zero, which no precoder can mend."""
    signs = np.random.default_rng(1).choice([-1, 1], (len(data.train_labels), 1))
    return dataclasses.replace(
        data,
        train_features=signs * data.train_features,
        test_features=signs[: len(data.test_labels)] * data.test_features,
    )


MIRRORED = mirrored()


def diagonal(key, stats, link, channel):
    """A user's precoder: a symbol an antenna, at full power."""
    variances = jnp.diagonal(stats.covariance).real
    return jnp.diag(jnp.sqrt(jnp.repeat(link.budgets, 2) / 2 / variances))


def choosy(key, stats, link, channel):
    """Like `diagonal`, but NaN where the channel's first entry has a negative real part."""
    return jnp.where(channel[0, 0].real < 0, jnp.nan, diagonal(key, stats, link, channel))


def twin_of(precoder):
    """A linear precoder with the MAP classifier, written out as a `Scheme`."""

    def design(key, stats, link, channel, gain=1.0):
        found = precoder(key, stats, link, channel)
        return gain * getattr(found, "precoder", found), stats, link

    def encode(key, plan, device, features):
        matrix, stats, link = plan
        rows = spans([link.slots * antennas for antennas in link.tx])[device]
        columns = spans(stats.widths)[device]
        symbols = features if link.real else pack(features, features.shape[1:])
        signal = (symbols - stats.mean[None, columns]) @ matrix[rows, columns].T
        return signal.reshape(len(features), link.slots, -1)

    def decode(plan, received, channel):
        matrix, stats, link = plan
        likelihoods = receivers.log_likelihoods(received, matrix, stats, link, channel)
        return likelihoods + jnp.log(stats.priors)[None]

    return Scheme(design, encode, decode)


TWIN = twin_of(diagonal)


def small_sweep(methods=diagonal, *, data=DATA, link=LINK, **options):
    return sweep(data, link, methods, **{"draws": 48, "block": BLOCK, "progress": False} | options)


def records_of(accuracies, names=("method", "power_dbm"), bound=1.0, **fields):
    """Records with these accuracies: {the values of the named settings: an array of draws}."""
    base = Point(
        data="blobs", channel="rician", power_dbm=0.0, slots=1, rx=8, csi_error=0.0, seed=0
    )
    records = Records(**fields)
    for values, scores in accuracies.items():
        point, draws = (
            base.but(**dict(zip(names, values, strict=True))),
            np.zeros(len(scores), draw_dtype()),
        )
        draws["accuracy"], draws["radiated_power"], draws["group"] = scores, 1, -1
        right = np.sum(scores) * np.eye(2)
        confusion = right + (len(scores) - right[::-1]) * (1 - np.eye(2))
        records.runs[point] = Run(draws, confusion, bound, right.diagonal())
        about = {
            "title": point["data"],
            "dims": [4, 4],
            "class_names": ["0", "1"],
            "test_counts": [1, 1],
        }
        records.datasets.setdefault(point["data"], about)
        for axis in ("data", "method", "channel"):
            records.fingerprints[axis][point[axis]] = Fingerprint({axis: point[axis]})
    return records


def draws_of(results, name="nmse"):
    return results.per_draw()[name].squeeze().to_numpy()


def fading(draws, seed=0):
    parts = np.random.default_rng(seed).normal(size=(draws, 4, 4, 2)) / 4
    return parts @ [1, 1j]


def packed(samples):
    """Equation 1 for `features`."""
    return samples[:, [0, 1, 4, 5]] + 1j * samples[:, [2, 3, 6, 7]]


def plain_delta_r(gain, link=LINK):
    """ΔR of y = gain·ż + n on the training features."""
    received = packed(DATA.train_features) @ gain.T / np.sqrt(10 ** (link.noise_dbm / 10 - 3))

    def rate(rows):
        return np.linalg.slogdet(np.eye(len(gain)) + np.cov(rows.T, bias=True))[1]

    members = [DATA.train_labels == label for label in range(3)]
    return rate(received) - sum(member.mean() * rate(received[member]) for member in members)


@contextlib.contextmanager
def compilations():
    """Yields a list, which gains the name of each program that XLA compiles."""
    names = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
