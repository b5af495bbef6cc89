"""Measures of a precoder. Each is `f(precoder, stats, link, channel)`, pure and differentiable.

`delta_r` and `mse` give NaN where rounding reaches a tenth of the noise in some direction, as
`log_likelihoods` and `lmmse_detector` do. The other objectives have no such check.
"""

from taskcomm_jax.objectives.coding_rate import (
    compressing_operators,
    delta_r,
    delta_r_gradient,
    expanding_operator,
)
from taskcomm_jax.objectives.mse import mse
from taskcomm_jax.objectives.pairwise import pairwise_exponent
from taskcomm_jax.objectives.separation import (
    bhattacharyya_distances,
    discriminant_gain,
    error_exponent,
)

__all__ = [
    "bhattacharyya_distances",
    "compressing_operators",
    "delta_r",
    "delta_r_gradient",
    "discriminant_gain",
    "error_exponent",
    "expanding_operator",
    "mse",
    "pairwise_exponent",
]
