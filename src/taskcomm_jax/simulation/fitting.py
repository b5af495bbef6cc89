"""Running a method's fit, so that it never learns from the channels that will score it.

A model gives a fit fresh draws. A stack has no fresh ones, so its groups are dealt into two halves.
The method is fitted on each half, and scored on the other.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from taskcomm_jax.channels import recorded
from taskcomm_jax.impairments import own
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.simulation.bound_method import BoundMethod
from taskcomm_jax.simulation.channel_source import ChannelCache, ChannelSource
from taskcomm_jax.simulation.keys import Stream, draw_key
from taskcomm_jax.simulation.prepared_features import PreparedFeatures
from taskcomm_jax.simulation.setups import Setup
from taskcomm_jax.simulation.shared import Shared
from taskcomm_jax.simulation.tracing import probe_of
from taskcomm_jax.simulation.training_draws import TrainingDraws, at_0_dbm


class Fits(NamedTuple):
    """One fitted method, or two.

    Attributes:
        halves: with two, for each channel of the stack, the number of the one that it scores.
        leaked: whether the one has learned from the channels that score it.
    """

    methods: list[BoundMethod]
    halves: np.ndarray | None = None
    leaked: bool = False


class _WatchedPick:
    """`recorded.pick`, which notes whether a user's fit has any use for the channels."""

    was_called = False

    def __call__(self, *arguments: Any) -> Any:
        self.was_called = True
        return recorded.pick(*arguments)


def run_fit(
    setup: Setup,
    features: PreparedFeatures,
    source: ChannelSource,
    shared: Shared,
    bind: Callable[[Any], BoundMethod],
) -> Fits:
    """Fit the setup's method at its point. `bind` makes a method of what the fit returns."""
    fit, options = setup.functions["fit"], setup.keywords_for("fit")
    declared, keywords = declaration_of(fit), setup.keywords_for("channel")
    meets_faults = declared is not None and declared.meets_faults
    # Any other built-in fit trains for ideal radios, and so runs once for points that differ only
    # in their impairments or in what the server knows of H.
    link = source.link if declared and not meets_faults else source.radios
    if declared and declared.any_power:
        link = at_0_dbm(link)
    levels = [leaf.tolist() for leaf in jax.tree.leaves(link)]
    names: tuple[Any, ...] = setup.method.name, setup.channel.name, id(features)
    fault_keywords = {role: setup.keywords_for(role) for role in own.ARGUMENTS}
    if meets_faults:
        names += source.csi, setup.csi_aware, setup.own_impairment.name, fault_keywords
    task = repr((names, jax.tree.structure(link), levels, keywords, options))

    def fitted(make_model: Callable[[], Any], half: int = 0) -> BoundMethod:
        if (task, half) not in shared.fits or not declared:
            with features.precision():
                arguments = (
                    draw_key(source.seed, Stream.FIT, 0),
                    features.data,
                    features.stats,
                    link,
                )
                model = make_model()
                with shared.tracer.anew(fit):
                    shared.fits[task, half] = fit(*arguments, model, **options)
        return bind(shared.fits[task, half])

    def training_draws(channel: Any) -> TrainingDraws:
        faults = {
            role: functools.partial(function, **fault_keywords[role])
            for role, function in own.own_functions(setup.own_impairment.value).items()
        }
        impairment = own.Impairment(**faults) if faults else None
        # A model's prior for the pilots is the sweep's. Half a stack must have one of its own.
        cache = ChannelCache(shared.channels.priors) if callable(channel) else None
        return TrainingDraws(
            link, channel, setup.seed, source.csi, impairment,
            tracer=shared.tracer, keywords=keywords, cache=cache, csi_aware=setup.csi_aware,
        )  # fmt: skip

    def own_model() -> Any:
        """A user's fit gets the model itself, which it may call on any link. Ours gets a pytree."""
        if meets_faults:
            return training_draws(setup.channel.value)
        if declared:
            return shared.tracer.argument(setup.channel.value, probe_of("channel", keywords, link))
        return (
            functools.partial(setup.channel.value, **keywords) if keywords else setup.channel.value
        )

    if source.stack is None:
        return Fits([fitted(own_model)])

    stack, halves = source.stack, _halves(source.stack.groups)
    # One for the whole sweep, since JAX calls it only when it first traces a user's function.
    watched = shared.fits.setdefault(("pick", id(fit)), _WatchedPick())

    def for_half(half: int) -> BoundMethod:
        others = stack[halves != half] if halves.any() else stack
        if meets_faults:
            return fitted(lambda: training_draws(others), half)
        pick = recorded.pick if declared else watched
        return fitted(
            lambda: Partial(pick, jax.device_put(recorded.to_learn_from(others, link))), half
        )

    first = for_half(0)
    if not (declared.reads_channels if declared else watched.was_called):
        return Fits([first])
    return Fits([first, for_half(1)], halves) if halves.any() else Fits([first], leaked=True)


def _halves(groups: np.ndarray) -> np.ndarray:
    """0 or 1 for each channel. The groups are dealt at random, as a stack may be sorted."""
    # RandomState's stream is frozen, so a later NumPy makes the same halves.
    return np.random.RandomState(0).permutation(groups.max() + 1)[groups] % 2
