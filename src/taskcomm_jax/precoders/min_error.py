"""Our precoder, which minimises an estimate of the error."""

from taskcomm_jax import objectives
from taskcomm_jax.objectives.separation import label_exponent
from taskcomm_jax.precoders.machinery.ascent import maximise

min_error = maximise(objectives.error_exponent, conjugate=True, rtol=3e-4, name="min_error")
min_error.__doc__ = """Minimise an estimate of the MAP error, with a widely linear precoder.

Device k sends V_k(ż_k − μ_k) + V_conj,k·conj(ż_k − μ_k), and the precoder is [V, V_conj].
The objective is `objectives.error_exponent`. The keywords are those of `mcr2`, and `loading`.
"""

min_error_linear = maximise(objectives.error_exponent, rtol=3e-4, name="min_error_linear")
min_error_linear.__doc__ = """`min_error` with V_conj = 0, which is the paper's structure."""

for_labels = maximise(label_exponent, conjugate=True, rtol=3e-4, name="for_labels")
for_labels.__doc__ = """`min_error` with no loading, for classes with no spread, far faster."""
min_error.__module__ = min_error_linear.__module__ = for_labels.__module__ = __name__
