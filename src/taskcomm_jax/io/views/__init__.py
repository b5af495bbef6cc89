"""Data to train on, as one view for each device: vectors, or the images of `io.images`."""

from taskcomm_jax.io.views.loading import load_views

__all__ = ["load_views"]
