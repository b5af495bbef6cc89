"""An oscillator whose phase jitters faster than the server can track it."""

from jaxtyping import ArrayLike, PRNGKeyArray

from taskcomm_jax.channels.shared import owners
from taskcomm_jax.impairments.shared import Fault, checked_signals, gaussian_phasors
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Signals


@pure
def phase_noise(key: PRNGKeyArray, signals: ArrayLike, link: Link) -> Signals:
    """Rotate each device's signal by a Gaussian angle that is new for each sample.

    A device has one oscillator, so its antennas and slots share the angle.

    Args:
        key: decides the angles.
        signals: x, (samples, slots, Σtx), in √W, with the devices side by side.
        link: the antennas, and the angles' standard deviation `phase_noise_deg`.

    Returns:
        The turned signals, in the same shape.
    """
    signals = checked_signals(signals, link)
    if "phase_noise_deg" not in link.impairments:
        return signals
    shape = len(link.tx), len(signals)
    turns = gaussian_phasors(Fault.PHASE_NOISE.key(key), link.phase_noise_deg, shape)
    return signals * turns[owners(link.tx)].T[:, None]
