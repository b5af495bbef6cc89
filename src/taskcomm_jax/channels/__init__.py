"""Channel models: functions `model(key, link)` that draw one channel.

A channel is (rx, sum(tx)), held over the slots, or (slots, rx, sum(tx)). Set a model's options
with `functools.partial` before handing it to a sweep.
"""

from taskcomm_jax.channels.cdl import cdl
from taskcomm_jax.channels.estimation import estimate
from taskcomm_jax.channels.rayleigh import rayleigh
from taskcomm_jax.channels.rician import rician
from taskcomm_jax.channels.tdl import tdl

__all__ = ["cdl", "estimate", "rayleigh", "rician", "tdl"]
