"""All the impairments of one draw, in their order. Sweeps, training and `transmit` apply them here.

    the precoder      feedback_bits
    the features      bad_views, the user's own
    each antenna      the user's own, clip_db, phase_noise_deg
    the channel       phase_offset_deg, dropout
    each receiver     interference_db, the user's own, adc_bits

The server comes to know the precoder and the channel, so their impairments are applied before a
`Medium` is made: by `quantised_feedback` and by `met_channel`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from taskcomm_jax.impairments.adc import adc
from taskcomm_jax.impairments.amplifier import amplifier
from taskcomm_jax.impairments.bad_views import bad_views
from taskcomm_jax.impairments.dropout import dropout
from taskcomm_jax.impairments.interference import Interferer, draw_interferer, with_interferer
from taskcomm_jax.impairments.phase_noise import phase_noise
from taskcomm_jax.impairments.phase_offsets import phase_offsets
from taskcomm_jax.impairments.shared import Fault
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.system.link import Link, check_link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    Channel,
    Precoder,
    Received,
    Signals,
    antenna_signals,
    check_precoder,
    check_system,
    ideal_transmit,
    propagate,
)

OF_THE_CHANNEL = ("phase_offset_deg", "dropout")
BEFORE_THE_MEDIUM = ("feedback_bits", *OF_THE_CHANNEL)


def met_channel(key: PRNGKeyArray, link: Link, channel: Channel) -> Channel:
    """The channel that the signal meets, after all that befalls it once the design is done."""
    return dropout(key, link, phase_offsets(key, link, channel))


class Medium(NamedTuple):
    """What befalls the samples of one draw. Each method takes all those samples at once.

    Attributes:
        own: a user's functions by role, as `on_all_devices` makes them.
        interferer: that of the draw, if the link has one.
    """

    key: PRNGKeyArray
    link: Link
    own: Mapping[str, Partial]
    interferer: Interferer | None

    @classmethod
    def drawn(cls, key: PRNGKeyArray, link: Link, own: Mapping[str, Partial]) -> "Medium":
        """With the interferer that this key gives."""
        interferer = None if link.interference_db is None else draw_interferer(key, link)
        return cls(key, link, own, interferer)

    @property
    def changes_features(self) -> bool:
        """Whether `sensed` does anything."""
        return self._has("bad_views", "on_features")

    @property
    def changes_signals(self) -> bool:
        """Whether `radiated` does anything. If not, a linear scheme need not form the signals."""
        return self._has("on_signal", "clip_db", "phase_noise_deg")

    @property
    def changes_received(self) -> bool:
        """Whether `sampled` does anything."""
        return self._has("interference_db", "on_received", "adc_bits")

    def sensed(self, features: ArrayLike, stats: Stats) -> Float[Array, "samples dim"]:
        """The features that the devices encode."""
        features = bad_views(self.key, features, stats, self.link)
        return self._own("on_features", Fault.OWN_FEATURES, features)

    def radiated(self, signals: Signals) -> Signals:
        """What leaves the antennas."""
        signals = self._own("on_signal", Fault.OWN_SIGNAL, signals)
        return phase_noise(self.key, amplifier(signals, self.link), self.link)

    def sampled(self, received: Received) -> Received:
        """What the server has to work on, from the signal with its noise."""
        if self.interferer is not None:
            received = with_interferer(self.key, received, self.link, self.interferer)
        by_slot = received.reshape(-1, self.link.slots, self.link.rx)
        by_slot = self._own("on_received", Fault.OWN_RECEIVED, by_slot)
        return adc(by_slot.reshape(received.shape), self.link)

    def carry(
        self,
        key: PRNGKeyArray,
        sensed: ArrayLike,
        precoder: Precoder,
        stats: Stats,
        channel: Channel,
    ) -> Received:
        """From the `sensed` features of a linear scheme to the server. `key` draws the noise."""
        if self.changes_signals:
            signals = self.radiated(antenna_signals(sensed, precoder, stats, self.link))
            received = propagate(key, signals, self.link, channel)
        else:
            received = ideal_transmit(key, sensed, precoder, stats, self.link, channel)
        return self.sampled(received) if self.changes_received else received

    def _has(self, *names: str) -> bool:
        return any(name in self.link.impairments or name in self.own for name in names)

    def _own(self, role: str, fault: Fault, values: Array) -> Array:
        return (
            self.own[role](fault.key(self.key), self.link, values) if role in self.own else values
        )


def faults_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The key of the impairments, for a function whose one key also draws the noise."""
    return jax.random.fold_in(key, 1)


@pure
def transmit(
    key: PRNGKeyArray,
    features: Float[ArrayLike, "samples dim"],
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
) -> Received:
    """Send features over the link, and return the received signal.

    Each row is sent once: y = HV(ż − μ) + n, with n ~ CN(0, δ₀²I) (equation 7).

    The mean is left out because it tells the server nothing and the budget does not count it.
    So is a column that was constant in training, whatever it holds now.

    The link's bad views, amplifier, phase noise, interferer and ADC act on the way. The precoder
    and the channel are used as they are given, since the receiver must be given the same. To impair
    those, first call `quantised_feedback`, `phase_offsets` and `dropout` of `tc.impairments`.

    Args:
        key: draws the noise and the impairments.
        features: z, (samples, D), real, with the devices side by side. `pack` makes them ż.
        precoder: V, (T·Σtx, D/2), or the widely linear [V, V_conj], (T·Σtx, D), in √W.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots T, the budgets, the noise and any impairments.
        channel: H, (rx, Σtx), held over the slots, or (T, rx, Σtx).

    Returns:
        y, (samples, T·rx), in √W, by slot and then antenna. It is real on a real-valued link.

    Example:
        >>> import jax, numpy as np, taskcomm_jax as tc
        >>> labels = np.arange(200) % 2
        >>> z = labels[:, None] + np.random.default_rng(0).normal(size=(200, 4)) / 8
        >>> stats, link = tc.fit_stats(z, labels, dims=(2, 2)), tc.Link(tx=(1, 1), rx=2)
        >>> precoder, channel = 0.1 * np.eye(2, dtype=complex), np.eye(2, dtype=complex)
        >>> tc.transmit(jax.random.key(0), z, precoder, stats, link, channel).shape
        (200, 2)
    """
    check_key(key)
    check_link(link)
    if not link.impairments:
        return ideal_transmit(key, features, precoder, stats, link, channel)
    check_system(stats, link, channel)
    check_precoder(precoder, stats, link)
    medium = Medium.drawn(faults_key(key), link, {})
    return medium.carry(key, medium.sensed(features, stats), precoder, stats, channel)
