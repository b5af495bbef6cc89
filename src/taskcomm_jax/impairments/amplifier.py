"""Power amplifiers that saturate: the hard clip, and Rapp's smooth model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from taskcomm_jax.impairments.shared import antenna_budgets, checked_signals
from taskcomm_jax.impairments.waveform import Waveform, on_waveform
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import squared
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Signals

# The amplitudes over which a Gaussian signal is averaged, in units of its root mean square.
_AMPLITUDES = (np.arange(128) + 0.5) * 5 / 128


@pure
def amplifier(signals: ArrayLike, link: Link) -> Signals:
    """Pass each antenna's signal through a saturating amplifier.

    It limits the amplitude to A, and keeps the phase.

    A² is `link.clip_db` above the antenna's share of the budget, P_k/N_t,k. The hard clip gives
    x·min(1, A/abs(x)). With `link.rapp_smoothness` p, Rapp's amplifier gives
    x/(1 + (abs(x)/A)^2p)^(1/2p). On subcarriers it acts `on_waveform`.

    Args:
        signals: x, (samples, slots, Σtx), in √W, with the devices side by side.
        link: the antennas, the budgets and the amplifier.

    Returns:
        What the antennas radiate, in the same shape.

    Example:
        >>> import numpy as np, taskcomm_jax as tc
        >>> link = tc.Link(tx=(1,), slots=2, power_dbm=30, clip_db=0, real=True)
        >>> sent = tc.impairments.amplifier(np.array([[[0.5], [-3.0]]]), link)
        >>> [round(x, 3) for x in sent.ravel().tolist()]
        [0.5, -1.0]
    """
    signals = checked_signals(signals, link)
    if link.clip_db is None:
        return signals

    def limited(waveform: Waveform) -> Waveform:
        gains = _gain(squared(waveform) / _peaks(link)[None, None], link)
        return waveform * gains.astype(waveform.dtype)

    return on_waveform(limited, signals, link)


def amplifier_model(
    powers: Float[Array, "slots tx"], link: Link
) -> tuple[Float[Array, "slots tx"], Float[Array, "slots tx"]]:
    """Bussgang's model for Gaussian inputs of these powers: the gain, and the distortion's power.

    The output is the gain times the input, plus a distortion that is uncorrelated with it.
    """
    squares = _AMPLITUDES**2
    density = np.exp(-squares / 2) if link.real else _AMPLITUDES * np.exp(-squares)
    # These weigh each amplitude by its share of the signal's energy.
    weights = (density * squares / (density @ squares)).astype(powers.dtype)[None, None]
    drive = (powers / _peaks(link)[None])[..., None] * squares.astype(powers.dtype)[None, None]
    gains = _gain(drive, link)
    mean = (weights * gains).sum(-1)
    return mean, powers * (weights * (gains - mean[..., None]) ** 2).sum(-1)


def _peaks(link: Link) -> Float[Array, " tx"]:
    """A², in watts."""
    return 10 ** (link.clip_db / 10) * antenna_budgets(link)


def _gain(drive: Float[Array, "*shape"], link: Link) -> Float[Array, "*shape"]:
    """The factor on an amplitude whose square is `drive` times the peak."""
    if link.rapp_smoothness is None:
        return jax.lax.rsqrt(jnp.maximum(drive, 1))
    # In logarithms, since the power 2p of a loud input would overflow.
    logs = jnp.log(jnp.maximum(drive, jnp.finfo(drive.dtype).tiny ** 0.5))
    return jnp.exp(-jax.nn.softplus(link.rapp_smoothness * logs) / (2 * link.rapp_smoothness))
