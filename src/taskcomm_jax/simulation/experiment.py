"""One point of a sweep, ready to run. It joins the features, the channels and the method."""

import functools
from collections.abc import Hashable, Iterator

import jax
import numpy as np

from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.schemes.linear import fitted_functions
from taskcomm_jax.schemes.scheme import TunedScheme
from taskcomm_jax.simulation.blocks import check_sizes
from taskcomm_jax.simulation.bound_method import Block, BoundMethod
from taskcomm_jax.simulation.channel_source import ChannelSource
from taskcomm_jax.simulation.common_shape import common_link
from taskcomm_jax.simulation.fitting import Fits, run_fit
from taskcomm_jax.simulation.prepared_features import PreparedFeatures, features_sent, reduced
from taskcomm_jax.simulation.setups import Setup
from taskcomm_jax.simulation.shared import Shared
from taskcomm_jax.system.realform import AUTO, fixed_loading

# A device counts as turned up from 3 dB on. Test features are seldom that much weaker.
_NOTABLE_BOOST = 2**0.5


class Experiment:
    """A setup, ready to give draws. What could not run is refused as it is made, not halfway.

    Attributes:
        method: as it was given, before any fit. It sends the setup's data, unless it has its own.
        gave_probabilities: whether, in some draw so far, its scores looked like probabilities.
        drawn: the number of draws so far.
        boosts: for each of those in which a device was notably turned up, the largest factor.
    """

    def __init__(self, setup: Setup, shared: Shared) -> None:
        self.setup, self.link, self._shared = setup, setup.active_link, shared
        self._stored, sent = _prepared(setup, shared.features)
        self.source = ChannelSource(
            setup.channel.value, self.link, setup.seed, shared.tracer, setup.csi,
            setup.keywords_for("channel"), shared.channels,
        )  # fmt: skip
        tuning = _tuning_of(setup.method.value)
        self.method = BoundMethod(setup.functions, sent, setup, self.source, shared, tuning)
        self.gave_probabilities, self.drawn = False, 0
        self.boosts: list[float] = []
        self._fits: Fits | None = None

    @functools.cached_property
    def fitted(self) -> list[BoundMethod]:
        """The method, complete: once, or for each half of a stack. It fits, unless that is done."""
        if "fit" not in self.setup.functions:
            return [self.method]
        self._fits = run_fit(
            self.setup, self.method.features, self.source, self._shared, self._bind
        )
        return self._fits.methods

    def _bind(self, returned: object) -> BoundMethod:
        """The method with what its fit has returned."""
        setup, features = self.setup, self.method.features
        functions = setup.functions | fitted_functions(setup.method.value, returned)
        if (own := getattr(returned, "features", None)) not in (None, setup.method.value.features):
            # A fit gets only the devices that send, and may return features for those or for all.
            like = features.data if len(own.dims) == len(setup.dims) else setup.data.value
            sizes = len(setup.dims), setup.feature_size
            if (key := (own, *sizes)) not in self._shared.features:
                sent = features_sent(own, like, *sizes, setup.method.name)
                check_sizes(sent.dims, sent.classes, self.link)
                self._shared.features[key] = PreparedFeatures(sent, self.link.real)
            features = self._shared.features[key]
        return BoundMethod(
            functions, features, setup, self.source, self._shared, _tuning_of(returned)
        )

    @property
    def latest(self) -> BoundMethod:
        """The method with all that is known of it, but with no fit run just for that."""
        return self._fits.methods[0] if self._fits else self.method

    @property
    def is_scored_on_its_training_channels(self) -> bool:
        """Whether a fit has learned from a stack that cannot be halved."""
        return bool(self._fits and self._fits.leaked)

    @property
    def robust_design(self) -> float | None:
        """1 if the robust design wins its trial, 0 if it loses, and None if there is no trial.

        Each half of a stack has a fit and a trial of its own, so it can also be ½.
        """
        wins = [one.wins_trial for one in self.fitted]
        return None if None in wins else wins.count(True) / len(wins)

    @property
    def tuning(self) -> str:
        """The settings that a built-in scheme chose here, in words. Other methods have none."""
        return "; ".join(dict.fromkeys(one.tuning for one in self.fitted))

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        """Draws `start` to `stop`, a block at a time."""
        size = min(method.block_size for method in self.fitted)
        for blocks in zip(*(one.blocks(start, stop, size) for one in self.fitted), strict=True):
            block, count = blocks[0], len(blocks[0].draws)
            if self._fits and (halves := self._fits.halves) is not None:
                # Both fits run every draw, and each draw keeps the one that has not seen it.
                rows = halves[np.arange(start, start + count) % len(halves)], np.arange(count)
                block = Block(*(np.stack(pair)[rows] for pair in zip(*blocks, strict=True)))
            self.gave_probabilities |= bool(block.probabilities.any())
            self.boosts += block.boosts[block.boosts > _NOTABLE_BOOST].tolist()
            self.drawn += count
            start += count
            yield block

    def error_free_accuracy(self) -> float:
        """The accuracy of the setup's classifier on its own test features."""
        loading = fixed_loading(self.setup.keywords.get("loading", AUTO))
        with self._stored.precision():
            return self._stored.error_free_accuracy(loading, self.setup.receiver)

    @property
    def shape_key(self) -> Hashable:
        """Equal for points whose built-in functions meet arrays of the same shapes."""
        link = jax.tree.structure(common_link(self.link))
        return id(self.method.features), link, len(self.source.example.shape)

    @property
    def solver_key(self) -> Hashable:
        """Equal for points that share a compiled built-in solver. None for any other method."""
        built_in = declaration_of(self.setup.functions.get("precoder"))
        return (self.setup.method.name, self.shape_key) if built_in else None


def _tuning_of(method: object) -> str:
    return method.tuning if isinstance(method, TunedScheme) else ""


def _prepared(
    setup: Setup, cache: dict[Hashable, PreparedFeatures]
) -> tuple[PreparedFeatures, PreparedFeatures]:
    """The setup's features, and those that its method sends. Points with the same share them."""
    (name, method), sizes = setup.method, (len(setup.dims), setup.feature_size)
    stored, sent = ((setup.data.name, *sizes, own) for own in (None, method.features))
    if stored not in cache:
        cache[stored] = PreparedFeatures(reduced(setup.data.value, *sizes), setup.link.real)
    if sent not in cache:
        features = features_sent(method.features, setup.data.value, *sizes, name)
        check_sizes(features.dims, features.classes, setup.active_link)
        cache[sent] = PreparedFeatures(features, setup.link.real)
    return cache[stored], cache[sent]
