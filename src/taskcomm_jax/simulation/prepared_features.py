"""What a sweep works out once from a set of features."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from taskcomm_jax.data.features import Features, part_columns, spans
from taskcomm_jax.data.precision import choose_x64
from taskcomm_jax.errors import InputError
from taskcomm_jax.receivers.machinery.error_free import error_free_decisions
from taskcomm_jax.receivers.machinery.mixture import COMPONENTS
from taskcomm_jax.runtime.hardware import replicate
from taskcomm_jax.system.realform import with_real_form
from taskcomm_jax.system.stats import Stats, fit_stats

# A piece of the test set fits a CPU's cache, and is a whole number of its vectors. A draw's noise
# is laid out by piece, so a change here needs a new `pipeline.NOISE_REVISION`.
_MOST_SAMPLES_A_PIECE, _SAMPLES_A_VECTOR = 1024, 16


class TestSet(NamedTuple):
    """The test samples, in equal pieces that are padded at the end.

    Attributes:
        features: samples lie last, where XLA vectorises.
        second_moment: the mean of (z − μ)(z − μ)ᵀ, in real coordinates, with training's μ.
    """

    features: Float[Array, "pieces dim piece_size"]
    labels: Int[Array, " samples"]
    second_moment: Float[Array, "dim dim"]

    @property
    def piece_size(self) -> int:
        """The samples in a piece."""
        return self.features.shape[2]

    def is_sample(self, piece: Array) -> Bool[Array, " piece_size"]:
        """Which places of a piece are not padding."""
        return piece * self.piece_size + jnp.arange(self.piece_size) < len(self.labels)

    def joined(self, pieces: Shaped[Array, "pieces piece_size ..."]) -> Array:
        """A row for each sample, from rows in pieces."""
        return pieces.reshape(-1, *pieces.shape[2:])[: len(self.labels)]

    def split(self, rows: Shaped[Array, "samples ..."]) -> Array:
        """The inverse of `joined`, with zeros for padding."""
        padding = len(self.features) * self.piece_size - len(rows)
        padded = jnp.pad(rows, [(0, padding)] + [(0, 0)] * (rows.ndim - 1))
        return padded.reshape(-1, self.piece_size, *rows.shape[1:])


class PreparedFeatures:
    """Features as they are stored, and their statistics. Use it within `precision()`.

    Attributes:
        x64: whether it uses float64: on request, or because float32 cannot hold these features.
            On a TPU it never does.
    """

    def __init__(self, data: Features, real: bool) -> None:
        self.data = data
        self.x64 = choose_x64(data.train_features, data.dims, real)
        with self.precision():
            self.stats = fit_stats(data.train_features, data.train_labels, data.dims, real=real)
        self._bounds: dict[tuple[float, str], float] = {}

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which JAX computes with as many bits as these features need."""
        return jax.enable_x64(self.x64)

    @property
    def piece_size(self) -> int:
        """The samples in a piece, when the test set is cut into the fewest equal ones."""
        samples = len(self.data.test_labels)
        pieces = -(-samples // _MOST_SAMPLES_A_PIECE)
        return -(-samples // (pieces * _SAMPLES_A_VECTOR)) * _SAMPLES_A_VECTOR

    @functools.cached_property
    def test_set(self) -> TestSet:
        """The test set, on every JAX device."""
        return self._placed(self.data.test_features, self.data.test_labels)

    @functools.cached_property
    def trial_set(self) -> TestSet:
        """As many training samples as the test set has, so that one program sends both."""
        data = self.data
        # RandomState's stream is frozen, so a later NumPy picks the same samples.
        order = np.random.RandomState(0).permutation(len(data.train_labels))
        rows = np.resize(order, len(data.test_labels))
        return self._placed(data.train_features[rows], data.train_labels[rows])

    def _placed(self, features: np.ndarray, labels: np.ndarray) -> TestSet:
        data, size = self.data, self.piece_size
        columns: Any = slice(None) if self.stats.real else np.concatenate(part_columns(data.dims))
        # `transmit` leaves out a column that was constant in training.
        varies = (data.train_features != data.train_features[0]).any(0)
        centred = (self._centred(features) * varies)[:, columns]
        padded = np.pad(np.asarray(features, float), ((0, -len(centred) % size), (0, 0)))
        pieces = padded.reshape(-1, size, padded.shape[1]).mT
        arrays: Any = pieces, np.asarray(labels, np.int32), centred.T @ centred / len(centred)
        return replicate(TestSet(*arrays))

    @functools.cached_property
    def real_form_stats(self) -> Stats:
        """The statistics for built-in receivers, on every JAX device."""
        return replicate(with_real_form(jax.device_get(self.stats)))

    def _centred(self, features: np.ndarray) -> np.ndarray:
        return features - self.data.train_features.mean(0, dtype=np.float64)

    @functools.cached_property
    def test_energy(self) -> float:
        """Σ‖z‖² over the test set."""
        return float(np.square(self.data.test_features, dtype=np.float64).sum())

    @functools.cached_property
    def error_of_mean(self) -> float:
        """Σ‖z − μ‖² over the test set: the squared error of a server that receives nothing."""
        return float(np.square(self._centred(self.data.test_features)).sum())

    def error_free_accuracy(self, loading: float, receiver: str) -> float:
        """The named classifier's accuracy on the test features themselves."""
        if (key := (loading, receiver)) not in self._bounds:
            stats, components = jax.device_get(self.stats), COMPONENTS[receiver]
            decisions = error_free_decisions(self.data.test_features, stats, loading, components)
            accuracy = np.mean(decisions == self.data.test_labels)
            self._bounds[key] = float(accuracy) if decisions.min() >= 0 else np.nan
        return self._bounds[key]


def count_tests(data: Features) -> np.ndarray:
    """The test samples of each class."""
    return np.bincount(data.test_labels, minlength=data.classes)


def features_sent(
    own: Features | Callable[[Features], Features] | None,
    data: Features,
    devices: int,
    size: int | None,
    name: str,
) -> Features:
    """What a method's first `devices` send, with `size` features each: `data`, or its `own`."""
    if callable(own):
        return own(reduced(data, devices, size))
    if own is not None:
        labels = [(one.train_labels.tolist(), one.test_labels.tolist()) for one in (own, data)]
        if labels[0] != labels[1] or len(own.dims) != len(data.dims):
            raise InputError(
                f"The features of the method {name!r} must have the devices, samples and order of "
                f"the data. To compare other samples, give them as data."
            )
    return reduced(own or data, devices, size)


def reduced(data: Features, devices: int, size: int | None) -> Features:
    """The features of the first devices, each cut to its `size` leading principal components."""
    dims = data.dims[:devices]
    if size is not None and size > min(dims):
        raise InputError(f"feature_size cannot be {size}: a device has only {min(dims)} features.")
    if dims == data.dims and all(size in (None, own) for own in dims):
        return data
    train, test = [], []
    for own, span in zip(dims, spans(dims), strict=True):
        basis = np.eye(own)
        if size not in (None, own):
            centred = data.train_features[:, span] - data.train_features[:, span].mean(0, float)
            basis = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :size]
            # An eigenvector's sign is arbitrary, and must not differ between machines.
            basis = basis * np.sign(basis[abs(basis).argmax(0), np.arange(basis.shape[1])])
        train.append(data.train_features[:, span] @ basis)
        test.append(data.test_features[:, span] @ basis)
    sizes = tuple(part.shape[1] for part in train)
    return dataclasses.replace(
        data, train_features=np.hstack(train), test_features=np.hstack(test), dims=sizes
    )
