"""The precoder of Wen et al., which pushes the received class means apart."""

from taskcomm_jax import objectives
from taskcomm_jax.precoders.machinery.ascent import maximise

discriminant_gain = maximise(objectives.discriminant_gain)
discriminant_gain.__doc__ = """The linear precoder that maximises `objectives.discriminant_gain`."""
discriminant_gain.__module__ = __name__
