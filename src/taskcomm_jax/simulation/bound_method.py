"""A method's functions with the features that they send, as blocks of draws on the JAX devices."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from taskcomm_jax.impairments import own
from taskcomm_jax.impairments.linear_model import LINEARISED
from taskcomm_jax.impairments.medium import BEFORE_THE_MEDIUM
from taskcomm_jax.numerics.compile import Choice
from taskcomm_jax.precoders.machinery.checked import FIRST_FAILURE
from taskcomm_jax.precoders.machinery.robust import has_model
from taskcomm_jax.runtime.callables import Trace
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import dealt, gather, index_blocks, replicate, scatter
from taskcomm_jax.schemes.linear import Functions, with_classifier, with_robust_classifier
from taskcomm_jax.simulation import pipeline
from taskcomm_jax.simulation.blocks import block_size, check_link
from taskcomm_jax.simulation.channel_source import ChannelSource
from taskcomm_jax.simulation.common_shape import CommonShape
from taskcomm_jax.simulation.designer import Designer, widen
from taskcomm_jax.simulation.keys import System
from taskcomm_jax.simulation.metrics import empty_draws
from taskcomm_jax.simulation.prepared_features import PreparedFeatures, TestSet
from taskcomm_jax.simulation.robust_trial import TRIAL_DRAWS, TRIAL_STOP, robust_leads, trial_blocks
from taskcomm_jax.simulation.setups import Setup
from taskcomm_jax.simulation.shared import Shared
from taskcomm_jax.simulation.tracing import Probe, probe_of
from taskcomm_jax.system.link import has_any, without
from taskcomm_jax.system.transmission import check_precoder, check_system


class Block(NamedTuple):
    """Consecutive draws. Each array has a row for each.

    Attributes:
        draws: their records.
        decisions: a label for every test sample.
        boosts: the largest factor by which a device's amplitude was scaled to its budget.
        probabilities: whether the receiver's scores looked like probabilities.
    """

    draws: np.ndarray
    decisions: np.ndarray
    boosts: np.ndarray
    probabilities: np.ndarray


class _Launched(NamedTuple):
    """What a block brings back from the JAX devices. A `Scheme` has no ΔR."""

    outcome: pipeline.Outcome
    delta_r: Any
    csi_nmse: Any


class BoundMethod:
    """A method at one point. Making it checks all that can be checked before the first draw.

    It can run only if `functions` are complete, and not if some are still to come from a fit.

    Attributes:
        probes: for each of the functions, the sizes that it is traced on.
        metric_probe: the same for the metrics.
        gives_scores: whether the receiver has scores. None if it is still to come.
        tuning: that of a `TunedScheme`.
    """

    def __init__(
        self,
        functions: Functions,
        features: PreparedFeatures,
        setup: Setup,
        source: ChannelSource,
        shared: Shared,
        tuning: str = "",
    ) -> None:
        self.tuning = tuning
        self.functions, self.features = with_classifier(functions, setup.receiver), features
        self.setup, self.link, self.source, self._shared = setup, setup.active_link, source, shared
        if setup.robust_receiver:
            self.functions = with_robust_classifier(self.functions, self.link)
        stats, samples = features.stats, len(features.data.test_labels)
        check_link(stats, self.link, functions.get("precoder"))
        self.probes: dict[str, Probe] = {}
        self.gives_scores: bool | None = None
        with features.precision():
            self.block_size = block_size(stats, shared.block, self.link, samples)
            check_system(stats, self.link, source.example)
            self._probe()
            self.metric_probe = probe_of(
                "metric", {}, None, classes=len(stats.priors), samples=samples
            )
            self._metrics: dict[str, dict[str, Any]] = {}
            for metric in shared.metrics:
                assert metric.function is not None
                function = shared.tracer.argument(metric.function, self.metric_probe)
                self._metrics.setdefault(metric.reads, {})[metric.name] = function

    def blocks(self, start: int, stop: int, size: int) -> Iterator[Block]:
        """Draws `start` to `stop`, in blocks of this size."""
        blocks = self._blocks(start, stop, size)
        while True:
            # The precision must not hold while the caller has control, as it may run another.
            with self.features.precision():
                block = next(blocks, None)
            if block is None:
                return
            yield block

    def _blocks(self, start: int, stop: int, size: int) -> Iterator[Block]:
        robust = self.setup.robust_precoding and self.wins_trial is not False
        launch, order = self._launcher(stop, self.features.test_set, robust), dealt(size)
        launched = (launch(indices[order]) for indices in index_blocks(start, stop, size))
        first = start - start % size
        for fetched in gather(launched):
            kept = np.argsort(order)[max(start - first, 0) : stop - first]
            yield self._block(first + order[kept], jax.tree.map(lambda x, k=kept: x[k], fetched))
            first += size

    @functools.cached_property
    def wins_trial(self) -> bool | None:
        """Whether the robust design beats the plain one in `robust_trial`, or None if none is due.

        On ideal radios there is no trial: the allowance for an estimate's error is always made.
        """
        setup, link, size = self.setup, self.link, self.block_size
        differs = has_model(link) or (link.impairments and self.source.csi.is_estimated)
        if not (setup.robust_precoding and "precoder" in self.functions and differs):
            return None

        def accuracies(robust: bool) -> np.ndarray:
            samples, order = self.features.trial_set, dealt(size)
            launch = self._launcher(TRIAL_STOP, samples, robust)
            blocks = (launch(indices[order]).outcome.decisions for indices in trial_blocks(size))
            decisions = np.concatenate([block[np.argsort(order)] for block in gather(blocks)])
            labels = np.asarray(samples.labels.addressable_data(0))
            return (decisions[:TRIAL_DRAWS] == labels).mean(1)

        with self.features.precision():
            return robust_leads(accuracies(True), accuracies(False))

    def _launcher(
        self, stop: int, test: TestSet, robust: bool
    ) -> Callable[[np.ndarray], _Launched]:
        """A function that starts one block on the JAX devices, and returns before it ends."""
        setup, stats, functions = self.setup, self.features.stats, self.functions
        # A user's receiver gets plain `Stats`, the link's own channel and its method's precoder.
        built_in = declaration_of(functions.get("receiver")) is not None
        faults = {role: self._argument(role) for role in own.ARGUMENTS if role in functions}
        # The precoders and channels arrive impaired. If that is all, the ideal program scores them.
        link = without(self.link, BEFORE_THE_MEDIUM) if built_in and not faults else self.link
        in_common_shape, shape = built_in and not (link.impairments or faults), CommonShape(link)
        settings = {
            "system": System(
                self.source.seed,
                self.features.real_form_stats if built_in else stats,
                shape.link if in_common_shape else link,
            ),
            "functions": self._scoring_functions(),
            "faults": faults,
            "whitens": Choice(self._whitens),
            "metrics": {reads: list(named.values()) for reads, named in self._metrics.items()},
            "csi_aware": np.asarray(setup.csi_aware),
            "turns_down": np.asarray(is_scaled := setup.equal_power or setup.cap_power),
            "turns_up": np.asarray(setup.equal_power),
            "antennas": np.asarray(self.link.rx, np.uint32),
            "stop": np.asarray(stop, np.uint32),
        }
        point = pipeline.Scoring(test=test, **replicate(settings))

        def launch_scheme(indices: np.ndarray) -> _Launched:
            channels = self.source.block(indices, stats.covariance.dtype)
            outcome = pipeline.score(point, pipeline.Draw(scatter(indices), channels))
            return _Launched(outcome, None, channels.nmse)

        if "precoder" not in functions:
            return launch_scheme
        designer = self._designer(robust)

        def launch_linear(indices: np.ndarray) -> _Launched:
            designed = designer.block(indices, stop)
            precoders, channels, basis = designed.precoders, designed.channels, None
            if in_common_shape:
                known, true, basis = shape.projected(channels.estimate, channels.true)
                channels = channels._replace(true=true, for_design=None, estimate=known)
            if built_in and not stats.real and precoders.shape[2] == sum(stats.widths):
                precoders = widen(None, precoders)
            draws = pipeline.Draw(designed.indices, channels, precoders, designed.status, basis)
            outcome = pipeline.score(point, draws)
            rates = designer.true_rates(designed, outcome.scales if is_scaled else None)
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
        boosts = np.where(outcome.status >= FIRST_FAILURE, 1, outcome.scales.max(1))
        return Block(
            draws, np.asarray(outcome.decisions), boosts, np.asarray(outcome.probabilities)
        )

    def _probe(self) -> None:
        """Find the sizes that the functions meet. Users' are traced, which checks them."""
        functions, stats, tracer = self.functions, self.features.stats, self._shared.tracer
        shape = self.source.example.shape
        sizes = {"dims": stats.dims, "classes": len(stats.priors), "channel": shape}

        def add(role: str, **more: Any) -> Probe:
            keywords = self.setup.keywords_for(role)
            filtered = role == "receiver" and self._whitens
            link = without(self.link, LINEARISED) if filtered else self.link
            self.probes[role] = probe_of(role, keywords, link, **sizes, **more)
            return self.probes[role]

        samples = {"samples": self.features.piece_size}
        for role in (role for role in own.ARGUMENTS if role in functions):
            add(role, samples=len(self.features.data.test_labels))
            self.trace(role)
        if "design" in functions:
            plan = {"design_keywords": add("design")["keywords"]}
            add("encode", samples=len(self.features.data.test_labels), **plan)
            add("decode", **samples, **plan)
            self.trace("encode")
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
            self.gives_scores = has_twin or self.trace(role).output.ndim == 2

    def trace(self, role: str) -> Trace:
        """That of one of the method's functions, on this point's sizes."""
        functions, tracer = self.functions, self._shared.tracer
        return tracer.trace(functions[role], self.probes[role], functions.get("design"))

    def _scoring_functions(self) -> dict[str, Any]:
        functions = self.functions
        roles = ["receiver"] if "precoder" in functions else ["design", "encode", "decode"]
        if "scores" in self._metrics and (twin := _scores_twin(functions)):
            functions = functions | {"receiver": twin}
        return {role: self._argument(role, functions[role]) for role in roles}

    def _argument(self, role: str, function: Callable[..., Any] | None = None) -> Partial:
        """The function in this role, by default the method's own, as a program takes it."""
        function, design = function or self.functions[role], self.functions.get("design")
        return self._shared.tracer.argument(function, self.probes[role], design)

    @property
    def _whitens(self) -> bool:
        """Whether a filter takes the impairments that have a linear model off the receiver."""
        modelled = has_any(self.link, LINEARISED)
        return self.setup.robust_receiver and modelled and "precoder" in self.functions

    def _designer(self, robust: bool) -> Designer:
        precoder, probe = self.functions["precoder"], self.probes["precoder"]
        stats, tracer, tables = self.features.stats, self._shared.tracer, self._shared.tables
        return Designer(precoder, probe, stats, self.source, tracer, tables, robust=robust)

    def compile_solver(self) -> None:
        """Make the solver's program ready. Any thread may call it."""
        with self.features.precision():
            self._designer(self.setup.robust_precoding).compile(self.block_size)


def _scores_twin(functions: Functions) -> Callable[..., Any] | None:
    """For a built-in receiver that returns labels, the function that gives its scores."""
    declared = declaration_of(receiver := functions.get("receiver"))
    if declared is None or declared.scores is None:
        return None
    return functools.partial(declared.scores, **getattr(receiver, "keywords", {}))
