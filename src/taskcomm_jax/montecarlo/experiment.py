"""One point of a sweep, ready to run: what it is made of, and the blocks of draws that it gives."""

import functools
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from taskcomm_jax.channels import recorded
from taskcomm_jax.montecarlo import programs
from taskcomm_jax.montecarlo.blocks import block_size, check_link
from taskcomm_jax.montecarlo.keys import Stream, draw_key, seed_word
from taskcomm_jax.montecarlo.material import Material, reduced
from taskcomm_jax.montecarlo.methods import reports_rate
from taskcomm_jax.montecarlo.plugins import Plugins, Probe, probe_of
from taskcomm_jax.montecarlo.records import RECORD, TAKES, Point
from taskcomm_jax.montecarlo.setups import Setup
from taskcomm_jax.montecarlo.statuses import FIRST_FAILURE, NOT_FINITE
from taskcomm_jax.runtime.blocks import index_blocks
from taskcomm_jax.runtime.callables import library_name
from taskcomm_jax.runtime.hardware import gather, replicate, scatter
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.transmission import check_precoder, check_system


class Block(NamedTuple):
    """Consecutive draws: their records, and their counts of (true class, decided class)."""

    draws: np.ndarray
    confusions: np.ndarray


class Experiment:
    """A setup with its statistics and its functions. Use it within `material.precision()`.

    Attributes:
        stack: the recorded channels, or None for a model.
        identities: for "method" and "channel", what stands behind their names.
    """

    def __init__(
        self, setup: Setup, material: Material, plugins: Plugins, block: int | None
    ) -> None:
        self.setup, self.material, self._plugins = setup, material, plugins
        self.link, self.stats = setup.active_link, material.stats
        self.stack: Any = None if callable(setup.channel.value) else setup.channel.value
        # Whatever could not run is refused here, so that no sweep fails halfway.
        check_link(self.stats, self.link)
        self.block_size = block_size(self.stats, block)
        self._probes = self._probed()
        self.identities: dict[str, dict[str, str]] = {"method": {}, "channel": {}}
        for part, function in setup.functions.items():
            found = {part: library_name(function) or "own", "receiver": "fitted"}
            if part != "fit":
                found = plugins.identity(function, self._probes[part], setup.values_for(part))
            self.identities["channel" if part == "channel" else "method"] |= found
        taken = (name for name, users in setup.options.items() if "channel" in users)
        self.identities["channel"] |= {TAKES + name: "yes" for name in taken}

    def _probed(self) -> dict[str, Probe]:
        functions, link = self.setup.functions, self.link
        probes: dict[str, Probe] = {}

        def probe(part: str, **sizes: Any) -> Probe:
            probes[part] = probe_of(part, self.setup.keywords_for(part), link, **sizes)
            return probes[part]

        if self.stack is None:
            with jax.enable_x64(self.setup.x64):
                channel = self._plugins.trace(functions["channel"], probe("channel")).output
        else:
            channel = recorded.cropped(self.stack[:1], link)[0]
        check_system(self.stats, link, channel)
        sizes = {
            "dims": self.stats.dims,
            "classes": len(self.stats.priors),
            "channel": channel.shape,
        }
        probe("precoder", **sizes)
        if not library_name(functions["precoder"]) or not library_name(functions.get("receiver")):
            matrix = self._plugins.trace(functions["precoder"], probes["precoder"]).output[0]
            check_precoder(matrix, self.stats, link)
            sizes |= {"precoder": matrix.shape, "samples": self.material.pieces.labels.shape[1]}
        probe("receiver", **sizes)
        return probes

    def _argument(self, part: str) -> Any:
        return self._plugins.argument(self.setup.functions[part], self._probes[part])

    @functools.cached_property
    def _fitted(self) -> Callable[..., Any]:
        """A user's `fit` gets the channel model itself, which it may call on any link."""
        fit, keywords = self.setup.functions["fit"], self.setup.keywords_for("channel")
        if self.stack is not None:
            model: Any = recorded.as_model(recorded.cropped(self.stack, self.link))
        elif library_name(fit):
            probe = probe_of("channel", keywords, self.link)
            model = self._plugins.argument(self.setup.channel.value, probe)
        else:
            model = self.setup.channel.value
            model = functools.partial(model, **keywords) if keywords else model
        key = draw_key(seed_word(self.setup.seed), Stream.FIT, 0)
        arguments = key, self.material.data, self.stats, self.link, model
        with self._plugins.anew(fit):
            return fit(*arguments, **self.setup.keywords_for("fit"))

    def fit_probe(self, point: Point) -> str | None:
        """A user's `fit` cannot be traced, so it is known by the receiver that it gives a point."""
        own = self.identities["method"].get("fit") == "own"
        return f"fit {json.dumps(point, sort_keys=True)}" if own else None

    def fit_identity(self) -> str:
        """The digest of the fitted receiver. It fits one, unless that is done."""
        return self._plugins.trace(self._fitted, self._probes["receiver"]).identity

    def error_free_accuracy(self) -> float:
        """The MAP classifier's accuracy on the test features themselves."""
        return self.material.error_free_accuracy(
            self.setup.keywords.get("loading", DEFAULT_LOADING)
        )

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        """Draws `start` to `stop`, a block at a time."""
        step, size = self._step(), self.block_size
        launched = (step(indices) for indices in index_blocks(start, stop, size))
        first = start - start % size
        for outcome in gather(launched):
            kept = slice(max(start - first, 0), stop - first)
            yield self._block(np.arange(first, first + size)[kept], *(x[kept] for x in outcome))
            first += size

    def some_channels(self) -> np.ndarray:
        """Those of the first block."""
        indices = next(index_blocks(0, 1, self.block_size))
        return next(gather([self._channels()(indices, scatter(indices))[0]]))

    def _channels(self) -> Callable[[np.ndarray, Any], tuple[Any, Any]]:
        """A function from a block's indices to its channels and the server's estimates of them."""
        setup, dtype = self.setup, self.stats.covariance.dtype
        stack = None if self.stack is None else recorded.cropped(self.stack, self.link)
        with jax.enable_x64(setup.x64):
            model = self._argument("channel") if stack is None else None
            seed, link, model, error = replicate(
                (seed_word(setup.seed), self.link, model, np.asarray(setup.csi_error, float))
            )

        def draw(indices: np.ndarray, placed: Any) -> tuple[Any, Any]:
            with jax.enable_x64(setup.x64):
                if stack is None:
                    channel = programs.draw_channels((seed, link, model), placed)
                else:
                    kind = jax.dtypes.canonicalize_dtype(dtype)
                    channel = scatter(stack[indices % len(stack)].astype(kind))
                known = channel
                if setup.csi_error:
                    known = programs.estimate_channels((seed, link, error), (placed, channel))
            return channel.astype(dtype), known.astype(dtype)

        return draw

    def _step(self) -> Callable[[np.ndarray], tuple[Any, ...]]:
        """A function that starts one block on the JAX devices, and returns before it ends."""
        setup, draw = self.setup, self._channels()
        if "fit" in setup.functions:
            receiver = self._plugins.argument(self._fitted, self._probes["receiver"])
        else:
            receiver = self._argument("receiver")
        doubt = np.asarray(setup.csi_error * setup.csi_aware, float)
        rules = programs.Rules(doubt, np.asarray(setup.equal_power))
        system = programs.System(seed_word(setup.seed), self.stats, self.link)
        system, precoder, receiver, rules = replicate(
            (system, self._argument("precoder"), receiver, rules)
        )
        scoring = system, receiver, self.material.test_set, rules
        knows_rate = reports_rate(setup.method.value.precoder)

        def step(indices: np.ndarray) -> tuple[Any, ...]:
            placed = scatter(indices)
            channel, known = draw(indices, placed)
            matrices, rates, _, status = programs.solve((system, precoder), (placed, known, {}))
            matrices, *scores = programs.score(scoring, (placed, matrices, channel, known))
            if setup.csi_error or setup.equal_power or not knows_rate:
                rates = programs.rate(system, (matrices, channel))
            return *scores, rates, status

        return step

    def _block(
        self, indices: Any, radiated: Any, confusions: Any, squares: Any, rates: Any, status: Any
    ) -> Block:
        """A draw that failed scores as if nothing was sent."""
        sound = np.isfinite(squares) & np.isfinite(rates) & np.isfinite(radiated)
        draws = np.empty(len(indices), RECORD)
        draws["status"] = np.where(sound | (status >= FIRST_FAILURE), status, NOT_FINITE)
        if (failed := draws["status"] >= FIRST_FAILURE).any():
            guesses, missed = self.material.silence
            confusions = np.where(failed[:, None, None], guesses, confusions)
            squares = np.where(failed, missed, squares)
        draws["accuracy"] = confusions.trace(axis1=1, axis2=2) / len(self.material.data.test_labels)
        draws["nmse"] = squares / self.material.test_energy
        draws["delta_r"] = np.where(failed, 0, rates)
        draws["radiated_power"] = np.where(failed, 0, radiated)
        # One channel, sent over again and again, is a study of the noise alone.
        grouped = self.stack is not None and len(self.stack) > 1
        draws["group"] = self.stack.groups[indices % len(self.stack)] if grouped else -1
        return Block(draws, confusions)


def experiments(
    setups: Mapping[Point, Setup], plugins: Plugins, block: int | None
) -> dict[Point, Experiment]:
    """Each point's experiment. Those with the same features share what follows from them."""
    materials: dict[tuple[Any, ...], Material] = {}
    made = {}
    for point, setup in setups.items():
        if (key := (setup.data.name, len(setup.dims), setup.feature_size)) not in materials:
            materials[key] = Material(reduced(setup.data.value, *key[1:]), setup.link.real)
        with materials[key].precision():
            made[point] = Experiment(setup, materials[key], plugins, block)
    return made
