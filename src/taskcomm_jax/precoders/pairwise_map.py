"""The precoder of Ahmadi, Zhang, Schaefer and Poor (2026), within each device's own budget."""

from jaxtyping import PRNGKeyArray

from taskcomm_jax import objectives
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.precoders.machinery.ascent import maximised
from taskcomm_jax.precoders.machinery.iterative import SolverInputs
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder


@declare(revision=1)
@pure
def pairwise_map(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 200,
    rtol: float = 1e-4,
    loading: float = DEFAULT_LOADING,
) -> Solution:
    """The linear precoder of Ahmadi, Zhang, Schaefer and Poor (2026).

    It maximises `objectives.pairwise_exponent` within each device's budget.

    Unlike the authors' code, it runs to convergence, and uses the training priors and the MAP
    classifier's loading. These choices were made on held-out training samples of ModelNet10.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        init: a precoder to start from, (slots·Σtx, D/2). By default the start is random.
        max_steps: the most steps to take.
        rtol: stop once recent steps each gain at most this share of the objective. With 0 it
            takes all `max_steps`.
        loading: the share of each real feature's variance that is added to every class's, as in
            `receivers.map_classifier`.

    Returns:
        A `Solution` with V, (slots·Σtx, D/2), and its exponent in nats.
    """
    inputs = SolverInputs(key, stats, link, channel, init)
    return maximised(objectives.pairwise_exponent, inputs, max_steps, rtol, {"loading": loading})
