"""The precoder of Ahmadi, Zhang, Schaefer and Poor (2026), within each device's own budget."""

from taskcomm_jax import objectives
from taskcomm_jax.precoders.machinery.ascent import maximise

pairwise_map = maximise(objectives.pairwise_exponent, name="pairwise_map")
pairwise_map.__doc__ = """The linear precoder that maximises `objectives.pairwise_exponent`."""
pairwise_map.__module__ = __name__
