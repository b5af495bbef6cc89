"""A sweep's fixed ingredients, and the blocks of draws that they give at any point."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from taskcomm_jax.channels import recorded
from taskcomm_jax.channels.shared import ChannelModel
from taskcomm_jax.montecarlo import programs
from taskcomm_jax.montecarlo.blocks import check_link, index_blocks
from taskcomm_jax.montecarlo.keys import Stream, draw_key, seed_word
from taskcomm_jax.montecarlo.methods import Method, reports_rate
from taskcomm_jax.montecarlo.records import FIRST_FAILURE, METRICS, NOT_FINITE, RECORD, Point
from taskcomm_jax.receivers import error_free_accuracy
from taskcomm_jax.runtime.callables import as_argument, describe
from taskcomm_jax.runtime.hardware import gather, replicate, scatter
from taskcomm_jax.runtime.traces import Program
from taskcomm_jax.system.features import Features
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats, fit_stats


@dataclass(frozen=True, eq=False)
class Experiment:
    """Everything but the point that decides what a draw gives.

    Attributes:
        data: features of a scale that float32 can hold.
        channel: a model, or a stack of channels that the draws take in turn.
        csi_aware: whether receivers count the error of the channel estimate as noise.
    """

    data: Features
    link: Link
    methods: dict[str, Method]
    channel: ChannelModel | np.ndarray
    seed: int
    csi_aware: bool

    @functools.cached_property
    def stats(self) -> Stats:
        data = self.data
        return fit_stats(data.train_features, data.train_labels, data.dims, real=self.link.real)

    def link_at(self, point: Point) -> Link:
        """The point's power goes to the strongest device, and the others keep their offsets."""
        powers = point.power_dbm - self._backoff_db
        return self.link.replace(power_dbm=powers, slots=point.slots, rx=point.rx)

    @property
    def _backoff_db(self) -> np.ndarray:
        """Rounded, so that the link's own level leaves no trace."""
        levels = np.broadcast_to(np.asarray(self.link.power_dbm, float), len(self.link.tx))
        return np.round(levels.max() - levels, 9)

    def check(self, point: Point, size: int) -> None:
        """Refuse a point that could not run, so that no sweep fails halfway."""
        link = self.link_at(point)
        check_link(self.stats, link)
        if not callable(self.channel):
            recorded.cropped(self.channel, link)
        else:
            # The program keeps this trace, so it costs nothing more.
            shared = replicate((self._system(link), as_argument(self.channel)))
            programs.draw_channels.trace(shared, scatter(next(index_blocks(0, size, size))))

    def _system(self, link: Link) -> programs.System:
        return programs.System(seed_word(self.seed), self.stats, link)

    def settings(self) -> dict[str, Any]:
        """The ingredients as JSON values, with digests in place of arrays and code."""
        data, link = self.data, self.link
        features = [np.asarray(f, np.float64) for f in (data.train_features, data.test_features)]
        labels = [np.asarray(y, np.int64) for y in (data.train_labels, data.test_labels)]
        return {
            "features": describe(features + labels),
            "dims": [int(size) for size in data.dims],
            "methods": {name: describe(vars(method)) for name, method in self.methods.items()},
            "channel": describe(self.channel),
            "tx": list(link.tx),
            "backoff_db": self._backoff_db.tolist(),
            "noise_dbm": float(link.noise_dbm),
            "epsilon": float(link.epsilon),
            "real": bool(link.real),
            "csi_aware": bool(self.csi_aware),
            "seed": int(self.seed),
            "x64": self.stats.priors.dtype == np.float64,
        }

    def error_free_accuracy(self) -> float:
        """The MAP classifier's accuracy on the test features themselves."""
        features = np.asarray(self.data.test_features, float)
        return float(_error_free(features, np.asarray(self.data.test_labels), self.stats))

    def blocks(self, point: Point, start: int, stop: int, size: int) -> Iterator[np.ndarray]:
        """The records of draws `start` to `stop`, from blocks of `size` draws."""
        step = self._step(point)
        launched = (step(indices) for indices in index_blocks(start, stop, size))
        first = start - start % size
        for outcome in gather(launched):
            yield self._records(*outcome)[max(start - first, 0) : stop - first]
            first += size

    def _step(self, point: Point) -> Callable[[np.ndarray], tuple[Any, ...]]:
        """A function that starts one block on the devices, and returns before it ends."""
        link, method = self.link_at(point), self.methods[point.method]
        system = replicate(self._system(link))
        stack = None if callable(self.channel) else recorded.cropped(self.channel, link)
        model = as_argument(self.channel) if callable(self.channel) else None
        error = np.asarray(point.csi_error, float)
        doubt = error if self.csi_aware else np.zeros_like(error)
        precoder, receiver = as_argument(method.precoder), self._receiver(method, link)
        model, error, doubt, precoder, receiver = replicate(
            (model, error, doubt, precoder, receiver)
        )

        def step(indices: np.ndarray) -> tuple[Any, ...]:
            placed = scatter(indices)
            if stack is None:
                channel = programs.draw_channels((system, model), placed)
            else:
                channel = scatter(stack[indices % len(stack)].astype(self.stats.covariance.dtype))
            known = channel
            if point.csi_error:
                known = programs.estimate_channels((system, error), (placed, channel))
            matrices, rates, _, status = programs.solve((system, precoder), (placed, known, {}))
            hits, squares = programs.score(
                (system, receiver, self._test_set, doubt),
                (placed, matrices, channel, known),
            )
            if point.csi_error or not reports_rate(method.precoder):
                rates = programs.rate(system, (matrices, channel))
            return hits, squares, rates, status

        return step

    def _receiver(self, method: Method, link: Link) -> Any:
        if method.fit is None:
            return as_argument(method.receiver)
        model = self.channel
        if not callable(model):
            model = recorded.as_model(recorded.cropped(model, link))
        key = draw_key(seed_word(self.seed), Stream.FIT, 0)
        return as_argument(method.fit(key, self.data, self.stats, link, model))

    @functools.cached_property
    def _test_set(self) -> programs.Pieces:
        return replicate(programs.in_pieces(self.data.test_features, self.data.test_labels))

    @functools.cached_property
    def _test_energy(self) -> float:
        return float(np.square(self.data.test_features, dtype=np.float64).sum())

    @functools.cached_property
    def _silence(self) -> dict[str, float]:
        """What a server that hears nothing scores: it guesses the commonest class and the mean."""
        data = self.data
        errors = data.test_features - np.mean(data.train_features, axis=0, dtype=np.float64)
        guess = np.bincount(data.train_labels).argmax()
        accuracy = np.mean(np.asarray(data.test_labels) == guess)
        return {"accuracy": accuracy, "nmse": np.sum(errors**2) / self._test_energy, "delta_r": 0}

    def _records(self, hits: Any, squares: Any, rates: Any, status: Any) -> np.ndarray:
        records = np.empty(len(hits), RECORD)
        records["accuracy"] = hits / len(self.data.test_labels)
        records["nmse"] = squares / self._test_energy
        records["delta_r"] = rates
        sound = np.isfinite(records["nmse"]) & np.isfinite(records["delta_r"])
        records["status"] = np.where(sound | (status >= FIRST_FAILURE), status, NOT_FINITE)
        if (failed := records["status"] >= FIRST_FAILURE).any():
            for metric in METRICS:
                records[metric][failed] = self._silence[metric]
        return records


_error_free = Program(error_free_accuracy)
