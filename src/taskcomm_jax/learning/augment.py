"""Random changes to training views, made on the device inside the training step."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.learning.backbones.layers import Images
from taskcomm_jax.numerics.gaussian import gaussian


def augment(
    key: PRNGKeyArray,
    views: Sequence[Array],
    *,
    shift_pixels: int,
    flip: bool = False,
    jitter: float = 0.0,
) -> tuple[Images, ...]:
    """Move each image by up to `shift_pixels` each way and, with `flip`, mirror half of them.

    Every image of every view has its own draw. Edge pixels fill the gap that a shift leaves.
    Vectors get Gaussian noise of standard deviation `jitter` instead.
    """
    keys = jax.random.split(key, len(views))
    return tuple(
        view + jitter * gaussian(k, view.shape, view.dtype)
        if jitter
        else _move(k, view, shift_pixels, flip)
        for k, view in zip(keys, views, strict=True)
    )


def _move(key: PRNGKeyArray, images: Images, shift: int, flip: bool) -> Images:
    shift_key, flip_key = jax.random.split(key)
    if shift:
        padded = jnp.pad(images, ((0, 0), (shift, shift), (shift, shift), (0, 0)), mode="edge")
        corners = jax.random.randint(shift_key, (len(images), 2), 0, 2 * shift + 1)
        size = images.shape[1:]
        images = jax.vmap(lambda x, at: jax.lax.dynamic_slice(x, (*at, 0), size))(padded, corners)
    if flip:
        mirrored = jax.random.bernoulli(flip_key, shape=(len(images), 1, 1, 1))
        images = jnp.where(mirrored, images[:, :, ::-1], images)
    return images
