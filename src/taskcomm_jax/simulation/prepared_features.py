"""What a sweep works out once from a set of features."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from taskcomm_jax.data.features import Features, part_columns, spans
from taskcomm_jax.data.precision import fits_float32
from taskcomm_jax.errors import InputError
from taskcomm_jax.receivers import error_free_accuracy
from taskcomm_jax.runtime.hardware import replicate
from taskcomm_jax.runtime.traces import Program
from taskcomm_jax.simulation import pipeline
from taskcomm_jax.system.stats import fit_stats


class PreparedFeatures:
    """Features as they are stored, and their statistics. Use it within `precision()`.

    Attributes:
        x64: whether it needs float64: on request, or because float32 cannot hold these features.
    """

    def __init__(self, data: Features, real: bool) -> None:
        self.data = data
        self.x64 = jax.config.values["jax_enable_x64"] or not fits_float32(
            data.train_features, data.dims
        )
        with self.precision():
            self.stats = fit_stats(data.train_features, data.train_labels, data.dims, real=real)
        self._bounds: dict[float, float] = {}

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which JAX computes with as many bits as these features need."""
        return jax.enable_x64(self.x64)

    @functools.cached_property
    def pieces(self) -> pipeline.Pieces:
        """The test set, on the host."""
        columns: Any = slice(None)
        if not self.stats.real:
            columns = np.concatenate(part_columns(self.data.dims))
        # `transmit` leaves out a column that was constant in training.
        varies = (self.data.train_features != self.data.train_features[0]).any(0)
        centred = (self._centred_tests * varies)[:, columns]
        spread = centred.T @ centred / len(centred)
        return pipeline.in_pieces(self.data.test_features, self.data.test_labels, spread)

    @functools.cached_property
    def test_set(self) -> pipeline.Pieces:
        """The test set, on every JAX device."""
        return replicate(self.pieces)

    @property
    def _centred_tests(self) -> np.ndarray:
        return self.data.test_features - self.data.train_features.mean(0, dtype=np.float64)

    @functools.cached_property
    def test_energy(self) -> float:
        """Σ‖z‖² over the test set."""
        return float(np.square(self.data.test_features, dtype=np.float64).sum())

    @functools.cached_property
    def silence(self) -> tuple[np.ndarray, float]:
        """The confusion and squared error of a server that guesses the commonest class and μ."""
        data = self.data
        confusion = np.zeros((data.classes, data.classes), np.int32)
        confusion[:, np.bincount(data.train_labels).argmax()] = count_tests(data)
        return confusion, float(np.square(self._centred_tests).sum())

    def error_free_accuracy(self, loading: float) -> float:
        """The MAP classifier's accuracy on the test features themselves."""
        if loading not in self._bounds:
            samples = np.asarray(self.data.test_features, float), self.data.test_labels
            self._bounds[loading] = float(_error_free(*samples, self.stats, float(loading)))
        return self._bounds[loading]


def count_tests(data: Features) -> np.ndarray:
    """The test samples of each class."""
    return np.bincount(data.test_labels, minlength=data.classes)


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


@Program
def _error_free(features: Any, labels: Any, stats: Any, loading: Any) -> Any:
    return error_free_accuracy(features, labels, stats, loading=loading)
