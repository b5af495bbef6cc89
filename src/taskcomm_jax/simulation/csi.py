"""The settings that decide what the server knows of the channel, and their checks."""

from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.channels.ageing import LIGHT_SPEED_MPS, MOVED
from taskcomm_jax.errors import InputError
from taskcomm_jax.runtime.callables import keywords_of
from taskcomm_jax.schemes.roles import POSITIONAL
from taskcomm_jax.system.link import Link

DEFAULT_CARRIER_HZ = 3.5e9
# Beyond these, a user has surely given milliseconds or gigahertz.
_OLDEST_S, _LOWEST_CARRIER_HZ = 1.0, 1e6


class Csi(NamedTuple):
    """Channel state information, by default perfect. `sweep` has the meaning of each setting."""

    error: float = 0.0
    pilots: int = 0
    age_s: float = 0.0
    speed_mps: float | None = None
    carrier_hz: float = DEFAULT_CARRIER_HZ
    robust_precoding: bool = False

    @property
    def is_estimated(self) -> bool:
        """Whether the server has only an estimate of the channel."""
        return bool(self.error or self.pilots)

    @property
    def is_perfect(self) -> bool:
        """Whether both the design and the receiver work from the true channel."""
        return not (self.is_estimated or self.age_s)

    @property
    def wavelengths_moved(self) -> float:
        """How far the devices have gone since the channel that the design works from."""
        return (self.speed_mps or 0.0) * self.age_s * self.carrier_hz / LIGHT_SPEED_MPS

    def check(self, link: Link, channel: Any) -> None:
        """Refuse settings that contradict each other, this link, or this model or stack."""
        if self.pilots and self.error:
            raise InputError(
                "`pilots` and `csi_error` both set the estimate's error: sweep one after the other."
            )
        if 0 < self.pilots < (antennas := sum(link.tx)):
            raise InputError(
                f"{antennas} transmit antennas need at least {antennas} orthogonal pilots, so "
                f"`pilots` cannot be {self.pilots}."
            )
        if self.age_s:
            self._check_ageing(channel)

    def _check_ageing(self, channel: Any) -> None:
        if self.speed_mps is None:
            raise InputError("A channel ages only as the devices move: give `speed_mps`.")
        if self.age_s >= _OLDEST_S:
            raise InputError(
                f"An age of {self.age_s:g} s is surely in the wrong unit: `age_s` is in seconds, "
                f"and 5 ms is 5e-3."
            )
        if self.carrier_hz < _LOWEST_CARRIER_HZ:
            raise InputError(
                f"A carrier of {self.carrier_hz:g} Hz is surely in the wrong unit: `carrier_hz` is "
                f"in hertz, and 3.5 GHz is 3.5e9."
            )
        keywords = keywords_of(channel, POSITIONAL["channel"]) if callable(channel) else {}
        if MOVED not in keywords or np.any(keywords[MOVED].default):
            function = getattr(channel, "func", channel)
            name = getattr(function, "__name__", "recorded")
            raise InputError(
                f"The channel {name!r} cannot age: `age_s` needs a model that takes the keyword "
                f"{MOVED}=0.0, as those of tc.channels do."
            )
