"""One point of a sweep, ready to run: what it is made of, and the blocks of draws that it gives."""

import functools
import json
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from taskcomm_jax.channels import recorded
from taskcomm_jax.results.records import RECORD, TAKES
from taskcomm_jax.runtime.blocks import dealt, index_blocks
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import gather, replicate, scatter
from taskcomm_jax.schemes.named import Reference, fitted_functions, own_features
from taskcomm_jax.schemes.statuses import FIRST_FAILURE, NOT_FINITE
from taskcomm_jax.simulation import pipeline
from taskcomm_jax.simulation.axes import FORMER_VALUES, Point
from taskcomm_jax.simulation.blocks import block_size, check_link
from taskcomm_jax.simulation.channel_source import ChannelSource
from taskcomm_jax.simulation.keys import Stream, draw_key, seed_word
from taskcomm_jax.simulation.prepared_features import PreparedFeatures, reduced
from taskcomm_jax.simulation.setups import Setup
from taskcomm_jax.simulation.tracing import Function, Probe, Tracer, probe_of
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.transmission import check_precoder, check_system


class Block(NamedTuple):
    """Consecutive draws: their records, and their counts of (true class, decided class)."""

    draws: np.ndarray
    confusions: np.ndarray


class Experiment:
    """A setup with its statistics and its functions. Use it within `material.precision()`.

    Attributes:
        material: what the devices send: the `stored` features, unless the method has its own.
        stack: the recorded channels, or None for a model.
        identities: for "method" and "channel", what stands behind their names.

    `shared` is where the points of one sweep keep what they have fitted.
    """

    def __init__(
        self,
        setup: Setup,
        stored: PreparedFeatures,
        material: PreparedFeatures,
        tracer: Tracer,
        shared: dict[str, Any],
        block: int | None,
    ) -> None:
        self.setup, self.material, self._stored, self._tracer = setup, material, stored, tracer
        self.link, self.stats = setup.active_link, material.stats
        # Whatever could not run is refused here, so that no sweep fails halfway.
        check_link(self.stats, self.link, setup.method.value.precoder)
        self.block_size = block_size(self.stats, block, self.link)
        self._probes: dict[str, Probe] = {}
        self._shared = shared
        self._knowledge = knowledge = ChannelSource(setup, tracer, shared)
        self.stack, stats = knowledge.stack, self.stats
        check_system(stats, self.link, knowledge.example)
        shape = knowledge.example.shape
        self._sizes = {"dims": stats.dims, "classes": len(stats.priors), "channel": shape}
        if "precoder" in setup.functions:
            self._probe_method(setup.functions)
        self.identities: dict[str, dict[str, str]] = {"method": {}, "channel": {}}
        for part, function in setup.functions.items():
            name = getattr(declaration_of(function), "name", "own")
            if part == "fit":
                self.identities["method"].setdefault("precoder", name)
                found = {part: name, "receiver": "fitted"}
            else:
                found = {}
                for probe in knowledge.probes if part == "channel" else [self._probes[part]]:
                    found |= tracer.identity(function, probe, setup.values_for(part))
            self.identities["channel" if part == "channel" else "method"] |= found
        taken = (name for name, users in setup.options.items() if "channel" in users)
        self.identities["channel"] |= {TAKES + name: "yes" for name in taken}

    def _probe(self, part: str, **sizes: Any) -> Probe:
        self._probes[part] = probe_of(part, self.setup.keywords_for(part), self.link, **sizes)
        return self._probes[part]

    def _probe_method(self, functions: Mapping[str, Function]) -> None:
        sizes, probe = dict(self._sizes), self._probe("precoder", **self._sizes)
        ours = declaration_of(functions["precoder"]) and declaration_of(functions.get("receiver"))
        if not ours or self.setup.method.value.fit:
            matrix = self._tracer.trace(functions["precoder"], probe).output[0]
            check_precoder(matrix, self.stats, self.link)
            sizes |= {"precoder": matrix.shape, "samples": self.material.pieces.labels.shape[1]}
        self._probe("receiver", **sizes)

    def _argument(self, part: str) -> Any:
        functions = self.setup.functions if part in self.setup.functions else self._fitted
        return self._tracer.argument(functions[part], self._probes[part])

    @functools.cached_property
    def _fitted(self) -> dict[str, Function]:
        """What `fit` gives this point. A user's gets the channel model itself, for any link."""
        fit, keywords = self.setup.functions["fit"], self.setup.keywords_for("channel")
        if self.stack is not None:
            model: Any = recorded.as_model(recorded.cropped(self.stack, self.link))
        elif declaration_of(fit):
            probe = probe_of("channel", keywords, self.link)
            model = self._tracer.argument(self.setup.channel.value, probe)
        else:
            model = self.setup.channel.value
            model = functools.partial(model, **keywords) if keywords else model
        key = draw_key(seed_word(self.setup.seed), Stream.FIT, 0)
        arguments = key, self.material.data, self.stats, self.link, model
        options = self.setup.keywords_for("fit")
        # Ours is run once for points that differ only in what the server knows of the channel.
        levels = [leaf.tolist() for leaf in jax.tree.leaves(self.link)]
        names = self.setup.method.name, self.setup.channel.name, id(self.material)
        task = repr((names, jax.tree.structure(self.link), levels, keywords, options))
        if task not in self._shared or not declaration_of(fit):
            with self._tracer.anew(fit):
                self._shared[task] = fit(*arguments, **options)
        fitted = fitted_functions(self.setup.method.value, self._shared[task])
        if "precoder" in fitted:
            self._probe_method(fitted)
        return fitted

    def fit_probe(self, point: Point) -> str | None:
        """A user's `fit` cannot be traced, so it is known by what it gives a point."""
        own = self.identities["method"].get("fit") == "own"
        told = {name: value for name, value in point.items() if FORMER_VALUES.get(name) != value}
        return f"fit {json.dumps(told, sort_keys=True)}" if own else None

    def fit_identity(self) -> str:
        """The digests of the fitted functions. It fits them, unless that is done."""
        traces = [self._tracer.trace(f, self._probes[part]) for part, f in self._fitted.items()]
        return " ".join(trace.identity for trace in traces)

    def error_free_accuracy(self) -> float:
        """The MAP classifier's accuracy on the test features themselves."""
        with self._stored.precision():
            loading = self.setup.keywords.get("loading", DEFAULT_LOADING)
            return self._stored.error_free_accuracy(loading)

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        """Draws `start` to `stop`, a block at a time."""
        step, size = self._step(stop), self.block_size
        order = dealt(size)
        launched = (step(indices[order]) for indices in index_blocks(start, stop, size))
        first = start - start % size
        for outcome in gather(launched):
            kept = np.argsort(order)[max(start - first, 0) : stop - first]
            yield self._block(first + order[kept], *(x[kept] for x in outcome))
            first += size

    @property
    def solver_key(self) -> Hashable:
        """Equal for points that share a compiled solver of ours. None for any other precoder."""
        if not declaration_of(self.setup.functions.get("precoder")):
            return None
        sizes = jax.tree.structure(self.link), self._sizes["channel"]
        return self.setup.method.name, id(self.material), sizes

    def compile_solver(self) -> None:
        """Leave the solver's program in JAX's caches. Any thread may call it."""
        with self.material.precision():
            size, dtype = self.block_size, self.stats.covariance.dtype
            draws: Any = dealt(size), np.zeros((size, *self._knowledge.example.shape), dtype), {}
            solve = pipeline.solver_for(self.setup.method.value.precoder)
            solve.trace(self._solving(), scatter(draws)).lower().compile()

    def _solving(self) -> tuple[pipeline.System, Any]:
        system = pipeline.System(seed_word(self.setup.seed), self.stats, self.link)
        return replicate((system, self._argument("precoder")))

    def some_channels(self) -> np.ndarray:
        """Those of the first block."""
        return self._knowledge.first_block(self.stats.covariance.dtype, self.block_size)

    def _step(self, stop: int) -> Callable[[np.ndarray], tuple[Any, ...]]:
        """A function that starts one block on the JAX devices, and returns before it ends."""
        setup, draw = self.setup, self._knowledge.blocks(self.stats.covariance.dtype)
        system, precoder = self._solving()
        rules = pipeline.Rules(
            np.asarray(setup.csi_aware), np.asarray(setup.equal_power), np.asarray(stop, np.uint32)
        )
        receiver, rules = replicate((self._argument("receiver"), rules))
        scoring = system, receiver, self.material.test_set, rules
        solve = pipeline.solver_for(setup.method.value.precoder)
        # A user's function meets no silent channel, and no precoder that its method did not return.
        ours = {part: declaration_of(function) for part, function in setup.functions.items()}
        linear = None if self.stats.real or not ours.get("receiver") else sum(self.stats.widths)

        def step(indices: np.ndarray) -> tuple[Any, ...]:
            placed = scatter(indices)
            channel, for_design, *known, nmse = draw(indices, placed)
            if ours.get("precoder") and indices.max() >= stop:
                for_design = pipeline.silence(rules.stop, (placed, for_design))
            matrices, rates, _, status = solve((system, precoder), (placed, for_design, {}))
            sent = pipeline.widen(None, matrices) if matrices.shape[2] == linear else matrices
            scales, *scores = pipeline.score(scoring, (placed, sent, channel, *known))
            if setup.equal_power or rates is None or not self._knowledge.is_perfect:
                rates = pipeline.rate(system, (matrices, channel, scales))
            return *scores, rates, status, nmse

        return step

    def _block(self, indices: np.ndarray, *outcome: Any) -> Block:
        """A draw that failed scores as if nothing was sent."""
        radiated, confusions, squares, rates, status, csi_nmse = outcome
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
        draws["csi_nmse"] = csi_nmse
        # One channel, sent over again and again, is a study of the noise alone.
        grouped = self.stack is not None and len(self.stack) > 1
        draws["group"] = self.stack.groups[indices % len(self.stack)] if grouped else -1
        return Block(draws, confusions)


def experiments(
    setups: Mapping[Point, Setup], tracer: Tracer, block: int | None
) -> dict[Point, Experiment]:
    """Each point's experiment. Those with the same features share what follows from them."""
    materials: dict[tuple[Any, ...], PreparedFeatures] = {}
    shared: dict[str, Any] = {}
    made = {}
    for point, setup in setups.items():
        if (key := (setup.data.name, len(setup.dims), setup.feature_size)) not in materials:
            materials[key] = PreparedFeatures(reduced(setup.data.value, *key[1:]), setup.link.real)
        stored = sent = materials[key]
        if isinstance(method := setup.method.value, Reference):
            if (own := (*key, method.sends)) not in materials:
                materials[own] = PreparedFeatures(method.sends(stored.data), setup.link.real)
            sent = materials[own]
        elif method.features is not None:
            if (own := (*key, method.features)) not in materials:
                features = own_features(setup.method.name, method, setup.data.value)
                materials[own] = PreparedFeatures(reduced(features, *key[1:]), setup.link.real)
            sent = materials[own]
        with sent.precision():
            made[point] = Experiment(setup, stored, sent, tracer, shared, block)
    return made
