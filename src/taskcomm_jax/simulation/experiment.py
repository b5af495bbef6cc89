"""One point of a sweep, ready to run. It joins the features, the channels and the method."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from taskcomm_jax.channels import recorded
from taskcomm_jax.precoders.machinery.checked import FIRST_FAILURE
from taskcomm_jax.runtime.callables import Trace
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import dealt, gather, index_blocks, replicate, scatter
from taskcomm_jax.schemes.linear import Functions, fitted_functions
from taskcomm_jax.simulation import pipeline
from taskcomm_jax.simulation.blocks import block_size, check_link, check_sizes
from taskcomm_jax.simulation.channel_source import ChannelCache, ChannelSource
from taskcomm_jax.simulation.common_shape import CommonShape, common_link
from taskcomm_jax.simulation.designer import Designer, host_tables, widen
from taskcomm_jax.simulation.keys import Stream, System, draw_key
from taskcomm_jax.simulation.metrics import Metric, empty_draws
from taskcomm_jax.simulation.prepared_features import PreparedFeatures, features_sent, reduced
from taskcomm_jax.simulation.setups import Setup
from taskcomm_jax.simulation.tracing import Probe, Tracer, probe_of
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.transmission import check_precoder, check_system

# Those of the solver that is running, and of the few that are being compiled ahead.
_TABLES_KEPT = 8


class Block(NamedTuple):
    """Consecutive draws: their records, and each one's decision for every test sample."""

    draws: np.ndarray
    decisions: np.ndarray


class _Launched(NamedTuple):
    """What a block brings back from the JAX devices. A `Scheme` has no ΔR."""

    outcome: pipeline.Outcome
    delta_r: Any
    csi_nmse: Any


@dataclasses.dataclass
class Shared:
    """What the points of one sweep have in common, and the work that they need do only once.

    Attributes:
        metrics: those that were asked for, beyond the standard ones.
        block: the draws that each JAX device takes at a time, or None for the default.
    """

    metrics: Sequence[Metric] = ()
    block: int | None = None
    tracer: Tracer = dataclasses.field(default_factory=Tracer)
    features: dict[Hashable, PreparedFeatures] = dataclasses.field(default_factory=dict)
    channels: ChannelCache = dataclasses.field(default_factory=ChannelCache)
    fits: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: Callable[..., Any] = dataclasses.field(
        default_factory=lambda: functools.lru_cache(_TABLES_KEPT)(host_tables)
    )


class Experiment:
    """A setup, ready to give draws. What could not run is refused as it is made, not halfway.

    Attributes:
        features: what the devices send: the setup's data, unless the method has its own.
        probes: for each of the method's functions so far, the sizes that it is traced on.
        metric_probe: the same for the metrics.
        gives_scores: whether the receiver has scores. None while it waits for a fit.
        gave_probabilities: whether, in some draw so far, its scores looked like probabilities.
    """

    def __init__(self, setup: Setup, shared: Shared) -> None:
        self.setup, self.link, self._shared = setup, setup.active_link, shared
        self._stored, self.features = _prepared(setup, shared.features)
        stats, samples = self.features.stats, len(self.features.data.test_labels)
        check_link(stats, self.link, setup.functions.get("precoder"))
        self.source = ChannelSource(
            setup.channel.value, self.link, setup.seed, shared.tracer, setup.csi,
            setup.keywords_for("channel"), shared.channels,
        )  # fmt: skip
        self.probes: dict[str, Probe] = {}
        self.gives_scores: bool | None = None
        self.gave_probabilities = False
        with self.features.precision():
            self.block_size = block_size(stats, shared.block, self.link, samples)
            check_system(stats, self.link, self.source.example)
            self._probe(setup.functions)
            self.metric_probe = probe_of(
                "metric", {}, None, classes=len(stats.priors), samples=samples
            )
            self._metrics: dict[str, dict[str, Any]] = {}
            for metric in shared.metrics:
                assert metric.function is not None
                function = shared.tracer.argument(metric.function, self.metric_probe)
                self._metrics.setdefault(metric.reads, {})[metric.name] = function

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        """Draws `start` to `stop`, a block at a time. Use it within `features.precision()`."""
        launch, size = self._launcher(stop), self.block_size
        order = dealt(size)
        launched = (launch(indices[order]) for indices in index_blocks(start, stop, size))
        first = start - start % size
        for fetched in gather(launched):
            kept = np.argsort(order)[max(start - first, 0) : stop - first]
            yield self._block(first + order[kept], jax.tree.map(lambda x, k=kept: x[k], fetched))
            first += size

    def _launcher(self, stop: int) -> Callable[[np.ndarray], _Launched]:
        """A function that starts one block on the JAX devices, and returns before it ends."""
        setup, stats, functions = self.setup, self.features.stats, self.all_functions()
        # A user's receiver gets plain `Stats`, the link's own channel and its method's precoder.
        built_in = declaration_of(functions.get("receiver")) is not None
        shape = CommonShape(self.link)
        scored = (self.features.real_form_stats, shape.link) if built_in else (stats, self.link)
        settings = {
            "system": System(self.source.seed, *scored),
            "functions": self._scoring_functions(functions),
            "metrics": {reads: list(named.values()) for reads, named in self._metrics.items()},
            "csi_aware": np.asarray(setup.csi_aware),
            "equal_power": np.asarray(setup.equal_power),
            "antennas": np.asarray(self.link.rx, np.uint32),
            "stop": np.asarray(stop, np.uint32),
        }
        point = pipeline.Scoring(test=self.features.test_set, **replicate(settings))

        def launch_scheme(indices: np.ndarray) -> _Launched:
            channels = self.source.block(indices, stats.covariance.dtype)
            outcome = pipeline.score(point, pipeline.Draw(scatter(indices), channels))
            return _Launched(outcome, None, channels.nmse)

        if "precoder" not in functions:
            return launch_scheme
        designer = self._designer(functions)

        def launch_linear(indices: np.ndarray) -> _Launched:
            designed = designer.block(indices, stop)
            precoders, channels, basis = designed.precoders, designed.channels, None
            if built_in:
                known, true, basis = shape.projected(channels.estimate, channels.true)
                channels = channels._replace(true=true, for_design=None, estimate=known)
                if not stats.real and precoders.shape[2] == sum(stats.widths):
                    precoders = widen(None, precoders)
            draws = pipeline.Draw(designed.indices, channels, precoders, designed.status, basis)
            outcome = pipeline.score(point, draws)
            rates = designer.true_rates(designed, outcome.scales if setup.equal_power else None)
            return _Launched(outcome, rates, designed.channels.nmse)

        return launch_linear

    def _block(self, indices: np.ndarray, fetched: _Launched) -> Block:
        outcome, features = fetched.outcome, self.features
        draws = empty_draws(len(indices), (metric.name for metric in self._shared.metrics))
        draws["status"], draws["group"] = outcome.status, self.source.groups(indices)
        draws["accuracy"] = (outcome.decisions == features.data.test_labels).mean(1)
        draws["radiated_power"], draws["loudest"] = outcome.shares.mean(1), outcome.shares.max(1)
        draws["csi_nmse"] = fetched.csi_nmse
        if fetched.delta_r is not None:
            failed = outcome.status >= FIRST_FAILURE
            squared_error = np.where(failed, features.error_of_mean, outcome.squared_error)
            draws["nmse"] = squared_error / features.test_energy
            draws["delta_r"] = np.where(failed, 0, fetched.delta_r)
        for reads, named in self._metrics.items():
            for name, values in zip(named, outcome.metrics[reads], strict=True):
                draws[name] = values
        self.gave_probabilities |= bool(outcome.probabilities.any())
        return Block(draws, np.asarray(outcome.decisions))

    def _probe(self, functions: Functions) -> None:
        """Find the sizes that these functions meet. Users' are traced, which checks them."""
        stats, tracer = self.features.stats, self._shared.tracer
        shape = self.source.example.shape
        sizes = {"dims": stats.dims, "classes": len(stats.priors), "channel": shape}

        def add(role: str, **more: Any) -> Probe:
            keywords = self.setup.keywords_for(role)
            self.probes[role] = probe_of(role, keywords, self.link, **sizes, **more)
            return self.probes[role]

        samples = {"samples": self.features.piece_size}
        if "design" in functions:
            plan = {"design_keywords": add("design")["keywords"]}
            add("encode", samples=len(self.features.data.test_labels), **plan)
            add("decode", **samples, **plan)
            self.trace("encode", functions)
        elif "precoder" in functions:
            add("precoder")
            add("receiver")
            # Where nothing needs checking, a trace of the solver would only add to the wait.
            built_in = declaration_of(functions["precoder"]) and _scores_twin(functions)
            if not built_in or "fit" in self.setup.functions:
                matrix = tracer.trace(functions["precoder"], self.probes["precoder"]).output[0]
                check_precoder(matrix, stats, self.link)
                add("receiver", precoder=matrix.shape, **samples)
        for role in functions.keys() & {"receiver", "decode"}:
            has_twin = _scores_twin(functions) is not None
            self.gives_scores = has_twin or self.trace(role, functions).output.ndim == 2

    def trace(self, role: str, functions: Functions) -> Trace:
        """That of one of the method's functions, on this point's sizes."""
        return self._shared.tracer.trace(
            functions[role], self.probes[role], functions.get("design")
        )

    def all_functions(self) -> Functions:
        """All of the method's functions. It fits them, unless that is done."""
        return self.setup.functions | (self.fitted if "fit" in self.setup.functions else {})

    def _scoring_functions(self, functions: Functions) -> dict[str, Any]:
        roles = ["receiver"] if "precoder" in functions else ["design", "encode", "decode"]
        if "scores" in self._metrics and (twin := _scores_twin(functions)):
            functions = functions | {"receiver": twin}
        argument, design = self._shared.tracer.argument, functions.get("design")
        return {role: argument(functions[role], self.probes[role], design) for role in roles}

    def _designer(self, functions: Functions) -> Designer:
        precoder, probe = functions["precoder"], self.probes["precoder"]
        stats, shared = self.features.stats, self._shared
        return Designer(precoder, probe, stats, self.source, shared.tracer, shared.tables)

    @functools.cached_property
    def fitted(self) -> Functions:
        """What the method's `fit` gives this point."""
        setup, fits = self.setup, self._shared.fits
        fit, options = setup.functions["fit"], setup.keywords_for("fit")
        # A built-in fit runs once for points that differ only in what the server knows of H.
        levels = [leaf.tolist() for leaf in jax.tree.leaves(self.link)]
        names = setup.method.name, setup.channel.name, id(self.features)
        keywords = setup.keywords_for("channel")
        task = repr((names, jax.tree.structure(self.link), levels, keywords, options))
        with self.features.precision():
            if task not in fits or not declaration_of(fit):
                key, model = draw_key(self.source.seed, Stream.FIT, 0), self._model_for(fit)
                arguments = key, self.features.data, self.features.stats, self.link, model
                with self._shared.tracer.anew(fit):
                    fits[task] = fit(*arguments, **options)
            fitted = fitted_functions(setup.method.value, fits[task])
            self._probe(setup.functions | fitted)
        return fitted

    def _model_for(self, fit: Callable[..., Any]) -> Any:
        """A user's fit gets the model itself, which it may call on any link. Ours gets a pytree."""
        model, keywords = self.setup.channel.value, self.setup.keywords_for("channel")
        if self.source.stack is not None:
            return recorded.as_model(recorded.cropped(self.source.stack, self.link))
        if declaration_of(fit):
            return self._shared.tracer.argument(model, probe_of("channel", keywords, self.link))
        return functools.partial(model, **keywords) if keywords else model

    def error_free_accuracy(self) -> float:
        """The MAP classifier's accuracy on the setup's own test features."""
        with self._stored.precision():
            loading = self.setup.keywords.get("loading", DEFAULT_LOADING)
            return self._stored.error_free_accuracy(loading)

    @property
    def shape_key(self) -> Hashable:
        """Equal for points whose built-in functions meet arrays of the same shapes."""
        link = jax.tree.structure(common_link(self.link))
        return id(self.features), link, len(self.source.example.shape)

    @property
    def solver_key(self) -> Hashable:
        """Equal for points that share a compiled built-in solver. None for any other method."""
        built_in = declaration_of(self.setup.functions.get("precoder"))
        return (self.setup.method.name, self.shape_key) if built_in else None

    def compile_solver(self) -> None:
        """Make the solver's program ready. Any thread may call it."""
        with self.features.precision():
            self._designer(self.setup.functions).compile(self.block_size)


def _scores_twin(functions: Functions) -> Callable[..., Any] | None:
    """For a built-in receiver that returns labels, the function that gives its scores."""
    declared = declaration_of(receiver := functions.get("receiver"))
    if declared is None or declared.scores is None:
        return None
    return functools.partial(declared.scores, **getattr(receiver, "keywords", {}))


def _prepared(
    setup: Setup, cache: dict[Hashable, PreparedFeatures]
) -> tuple[PreparedFeatures, PreparedFeatures]:
    """The setup's features, and those that its method sends. Points with the same share them."""
    (name, method), sizes = setup.method, (len(setup.dims), setup.feature_size)
    stored, sent = ((setup.data.name, *sizes, own) for own in (None, method.features))
    if stored not in cache:
        cache[stored] = PreparedFeatures(reduced(setup.data.value, *sizes), setup.link.real)
    if sent not in cache:
        features = features_sent(method, setup.data.value, *sizes, name)
        check_sizes(features.dims, features.classes, setup.active_link)
        cache[sent] = PreparedFeatures(features, setup.link.real)
    return cache[stored], cache[sent]
