"""The channels and faults that training meets, drawn as a sweep's are but apart from them."""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from taskcomm_jax.channels import recorded
from taskcomm_jax.channels.shared import Channels
from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments.own import Impairment, OwnFaults, on_all_devices, own_functions
from taskcomm_jax.runtime.callables import OWN_CODE, Code, keywords_of
from taskcomm_jax.runtime.hardware import gather
from taskcomm_jax.schemes.linear import POSITIONAL
from taskcomm_jax.simulation.channel_source import ChannelCache, ChannelSource, Csi
from taskcomm_jax.simulation.setups import MOTION
from taskcomm_jax.simulation.tracing import Tracer, probe_of
from taskcomm_jax.system.link import Link

# Beyond every draw of a sweep, so that no seed tests on the channels that it trained on.
FIRST_TRAINING_DRAW = 2**31
_TRACED_SAMPLES = 1024


class TrainingDraws:
    """A link with its channel model or stack, the server's CSI, and a user's impairment.

    Args:
        keywords: for the model. By default none, but for those that ageing needs.
        cache: a sweep's, whose priors for the pilots then serve here too.
        csi_aware: whether the receiver is told the variance of its estimate's error.
    """

    def __init__(
        self,
        link: Link,
        channel: Any,
        seed: int,
        csi: Csi,
        impairment: Impairment | None = None,
        *,
        tracer: Tracer | None = None,
        keywords: Mapping[str, Any] | None = None,
        cache: ChannelCache | None = None,
        csi_aware: bool = True,
    ) -> None:
        self.link, self.tracer, self._csi_aware = link, tracer or Tracer(), csi_aware
        self._channel, self._seed, self._own = channel, int(seed), own_functions(impairment)
        if keywords is None and csi.age_s and callable(channel):
            # As in a sweep, a model that takes the speed or the carrier gets them.
            taken = keywords_of(channel, POSITIONAL["channel"]).keys() & MOTION
            keywords = {name: getattr(csi, name) for name in sorted(taken)}
        self.source = ChannelSource(
            channel, link, seed, self.tracer, csi, keywords, cache, pick=self._at_random
        )

    def channels(self, first: int, count: int, gains: np.ndarray | None = None) -> Channels:
        """These of the training draws, on the host, with their amplitudes times any `gains`."""
        # Some come twice, if that is needed to fill the JAX devices.
        places = np.arange(count + -count % jax.device_count()) % count
        indices = (FIRST_TRAINING_DRAW + first + places).astype(np.uint32)
        dtype = jax.dtypes.canonicalize_dtype(float if self.link.real else complex)
        block = self.source.block(indices, dtype, None if gains is None else gains[places])
        drawn = jax.tree.map(lambda array: array[:count], next(gather([block])))
        check_finite(drawn.true)
        if not self._csi_aware:
            drawn = drawn._replace(error_variance=0 * drawn.error_variance)
        return drawn._replace(gain=gains)

    def faults(self, dims: tuple[int, ...]) -> OwnFaults:
        """They meet batches of several sizes, so one trace only names them, and cannot stand in."""
        return {
            role: Partial(
                Code(OWN_CODE + self._trace_of(role, dims), on_all_devices(role, f, dims))
            )
            for role, f in self._own.items()
        }

    def channel_identity(self) -> str:
        """A digest of what the model computes, or of the stack."""
        if self.source.stack is None:
            return self.tracer.trace(self._channel, self.source.probes[0]).identity
        stack = recorded.to_learn_from(self._channel, self.link)
        return hashlib.sha256(stack.tobytes()).hexdigest()

    def fault_identity(self, dims: tuple[int, ...]) -> str:
        """A digest of what the user's impairment computes, or nothing if there is none."""
        return "".join(self._trace_of(role, dims) for role in self._own)

    def _trace_of(self, role: str, dims: tuple[int, ...]) -> str:
        """Tracing also checks the function."""
        probe = probe_of(role, {}, self.link, dims=dims, samples=_TRACED_SAMPLES)
        return self.tracer.trace(self._own[role], probe).identity

    def _at_random(self, indices: np.ndarray) -> np.ndarray:
        """A stack may be sorted, so a block takes its channels from all over it."""
        generator = np.random.default_rng([self._seed, int(indices[0])])
        return generator.integers(len(self._channel), size=len(indices))


def at_0_dbm(link: Link) -> Link:
    """The link with its strongest device at 0 dBm. Rounding leaves no trace of its own level."""
    powers = np.broadcast_to(link.power_dbm, len(link.tx))
    return link.replace(power_dbm=np.round(powers - powers.max(), 9) + 0.0)


def check_finite(channels: np.ndarray) -> None:
    """Refuse to train on channels that are not numbers."""
    if not np.isfinite(channels).all():
        raise InputError("The loss is not finite, as the channel model gave NaN or infinity.")
