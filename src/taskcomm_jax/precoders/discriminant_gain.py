"""The precoder of Wen et al., which pushes the received class means apart."""

from jaxtyping import PRNGKeyArray

from taskcomm_jax import objectives
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.precoders.machinery.ascent import maximised
from taskcomm_jax.precoders.machinery.iterative import SolverInputs
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder


@declare(revision=1)
@pure
def discriminant_gain(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 200,
    rtol: float = 1e-4,
) -> Solution:
    """The linear precoder of Wen et al., which pushes the classes apart.

    It maximises `objectives.discriminant_gain` within each device's budget.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        init: a precoder to start from, (slots·Σtx, D/2). By default the start is random.
        max_steps: the most steps to take.
        rtol: stop once recent steps each gain at most this share of the objective. With 0 it
            takes all `max_steps`.

    Returns:
        A `Solution` with V, (slots·Σtx, D/2), and its discriminant gain.
    """
    inputs = SolverInputs(key, stats, link, channel, init)
    return maximised(objectives.discriminant_gain, inputs, max_steps, rtol)
