"""What every precoder returns, and the checks that all of them share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.driver import Status
from taskcomm_jax.numerics.linalg import squared
from taskcomm_jax.objectives import delta_r
from taskcomm_jax.precoders.machinery.whitening import at_full_power
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats

_NEGLIGIBLE_SNR = 1e-2
# In float32 this lets one device be 47 dB above the sum of another and the noise.
_MOST_ROUNDING = 6e-3


class Solution(NamedTuple):
    """A precoder, with its objective value and the solver's status.

    Attributes:
        precoder: the block-diagonal V, (T·Σtx, D/2), with rows by device, then slot, then antenna.
            A widely linear design gives [V, V_conj], (T·Σtx, D). It is zero if the solve failed.
        objective: the method's own measure of `precoder`; NaN if the solve failed.
        steps: the iterations taken.
        status: a `Status`.
    """

    precoder: Inexact[Array, "slots*tx columns"]
    objective: Float[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def failed(self) -> Bool[Array, ""]:
        """Whether the input was not finite or the solver broke down."""
        return self.status >= Status.BAD_INPUT


Objective = Callable[[Array, Stats, Link, Array], Array]


def _rounding_hides_a_device(link: Link, channel: Array) -> Bool[Array, ""]:
    """Whether the rounding error of the strongest device's signal hides another device's.

    The result would then look plausible and be wrong, which a solver cannot tell by itself. Devices
    far below the noise are not counted.
    """
    gains = (
        squared(channel / jnp.sqrt(link.noise)).reshape(-1, link.rx, sum(link.tx)).sum(1).mean(0)
    )
    snrs = link.slots * link.budgets * jnp.stack([gains[own].sum() for own in spans(link.tx)])
    weakest = jnp.where(snrs > _NEGLIGIBLE_SNR, snrs, jnp.inf).min()
    return jnp.finfo(snrs.dtype).eps * snrs.max() > _MOST_ROUNDING * (1 + weakest)


def conclude(
    precoder: Array, objective: Array, steps: ArrayLike, status: ArrayLike, inputs: tuple
) -> Solution:
    """Build a `Solution`, with a failed status if its inputs or its results cannot be trusted.

    `inputs` starts with the statistics, the link and the channel. Any further arrays in it are
    checked for NaN and infinity too.
    """
    finite_inputs = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(inputs)]).all()
    valid_result = (
        jnp.isfinite(precoder).all()
        & jnp.isfinite(objective)
        & ~_rounding_hides_a_device(*inputs[1:3])
    )
    status = jnp.where(valid_result, status, Status.BREAKDOWN)
    status = jnp.where(finite_inputs, status, Status.BAD_INPUT).astype(jnp.int32)
    failed = status >= Status.BAD_INPUT
    return Solution(
        jnp.where(failed, 0, precoder),
        jnp.where(failed, jnp.nan, objective),
        jnp.asarray(steps, jnp.int32),
        status,
    )


def fixed_solution(pattern: Array, stats: Stats, link: Link, channel: Array) -> Solution:
    """The solution of a baseline that optimises nothing: `pattern` at full power, with its ΔR."""
    precoder = at_full_power(pattern, stats, link)
    objective = delta_r(precoder, stats, link, channel)
    return conclude(precoder, objective, 0, Status.CONVERGED, (stats, link, channel))
