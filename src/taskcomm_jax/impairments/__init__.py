"""Faults of real radios and sensors. Each function reads its setting from the `Link`.

One whose setting is not set returns its input. A sweep applies them itself, so these are for your
own `jit` and `vmap`.
"""

from taskcomm_jax.impairments.adc import adc
from taskcomm_jax.impairments.amplifier import amplifier
from taskcomm_jax.impairments.bad_views import bad_views
from taskcomm_jax.impairments.dropout import dropout
from taskcomm_jax.impairments.feedback import quantised_feedback
from taskcomm_jax.impairments.interference import interference
from taskcomm_jax.impairments.phase_noise import phase_noise
from taskcomm_jax.impairments.phase_offsets import phase_offsets
from taskcomm_jax.impairments.waveform import on_waveform

__all__ = [
    "adc",
    "amplifier",
    "bad_views",
    "dropout",
    "interference",
    "on_waveform",
    "phase_noise",
    "phase_offsets",
    "quantised_feedback",
]
