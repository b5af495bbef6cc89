"""The solution of a baseline that ignores the channel."""

from jaxtyping import Array

from taskcomm_jax.numerics.driver import Status
from taskcomm_jax.objectives import delta_r
from taskcomm_jax.precoders.machinery.solution import Solution, conclude
from taskcomm_jax.precoders.machinery.whitening import at_full_power
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats


def unoptimised(shape: Array, stats: Stats, link: Link, channel: Array) -> Solution:
    """`shape` at full power, with its ΔR."""
    precoder = at_full_power(shape, stats, link)
    objective = delta_r(precoder, stats, link, channel)
    return conclude(precoder, objective, 0, Status.CONVERGED, (stats, link, channel))
