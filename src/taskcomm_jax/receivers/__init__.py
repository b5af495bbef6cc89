"""What the server does with a signal. Each is `f(received, precoder, stats, link, channel)`."""

from taskcomm_jax.receivers.heavy_tailed import heavy_tailed_classifier
from taskcomm_jax.receivers.lmmse import lmmse_detector, nmse
from taskcomm_jax.receivers.map import error_free_accuracy, log_likelihoods, map_classifier

__all__ = [
    "error_free_accuracy",
    "heavy_tailed_classifier",
    "lmmse_detector",
    "log_likelihoods",
    "map_classifier",
    "nmse",
]

# The classifiers that can be asked for by name.
RECEIVERS = {"map": map_classifier, "heavy-tailed": heavy_tailed_classifier}
