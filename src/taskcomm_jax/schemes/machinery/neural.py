"""A Flax transmitter for each device and a Flax receiver, as a scheme.

The networks work in units that suit them: features are standardised, and the noise and each
budget are 1, so that a channel's entries carry the SNR. Checkpoints rely on all that happens here.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.backbones.modes import mode_arguments, set_mode_attributes
from taskcomm_jax.numerics.linalg import safe_rsqrt, squared
from taskcomm_jax.numerics.shapes import describe, is_array
from taskcomm_jax.schemes.machinery import beams
from taskcomm_jax.schemes.machinery.own_view import Scaling
from taskcomm_jax.schemes.machinery.trial import Steps
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Received, Signals


class Networks(nnx.Module):
    """Copies of the networks, with their random keys as integers, which a checkpoint can hold.

    Attributes:
        streams: the most beams that a transmitter sends on. With None it drives its antennas.
        aligned: whether those are `aligned_beams`, or each device's own `eigenbeams`.
    """

    def __init__(
        self, transmitters: Sequence[nnx.Module], receiver: nnx.Module, streams: int | None
    ) -> None:
        self.aligned = True
        # They are cloned together, so that devices which share a network go on sharing it.
        transmitters, self.receiver = nnx.clone((list(transmitters), receiver))
        self.transmitters, self.streams = nnx.List(transmitters), streams and int(streams)
        for key in self._keys():
            key.set_value(jnp.zeros(key.shape, jnp.uint32))

    def set_mode(self, key: PRNGKeyArray | None = None, *, training: bool = False) -> None:
        """Make a copy ready to run, with its random streams drawn from the key."""
        for number, own in enumerate(self._keys()):
            fresh = jax.random.fold_in(jax.random.key(0) if key is None else key, number)
            own.set_value(jax.random.split(fresh, own.shape))
        (self.train if training else self.eval)()
        set_mode_attributes(self, training)

    def _keys(self) -> list[nnx.RngKey]:
        return [node for _, node in nnx.iter_graph(self) if isinstance(node, nnx.RngKey)]


def check_streams(streams: Any) -> None:
    """Refuse all but a count, or None."""
    if not (streams is None or (isinstance(streams, Integral) and int(streams) > 0)):
        raise InputError(f"`streams` must be a whole number from 1, or None, not {streams!r}.")


def checked_networks(transmitters: Any, receiver: Any, streams: Any, devices: int) -> Networks:
    """A copy of a user's networks, or a refusal."""
    listed = list(transmitters) if isinstance(transmitters, Iterable) else [transmitters] * devices
    for network in (*listed, receiver):
        if not isinstance(network, nnx.Module):
            raise InputError(
                f"Give both transmitters and a receiver, as instances of flax.nnx.Module, not "
                f"{describe(network)}. flax.nnx.bridge makes one of a Linen module."
            )
    if len(listed) != devices:
        raise InputError(f"There are {len(listed)} transmitters for {devices} devices.")
    return Networks(listed, receiver, streams)


class Plan(NamedTuple):
    """What the server settles for one draw.

    Attributes:
        channels: each device's own, through its beams.
        key: for a receiver that draws random numbers.
    """

    beams: beams.Beams
    channels: beams.Blocks
    priors: Float[Array, " classes"]
    link: Link
    key: PRNGKeyArray


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Options:
    """What selects a program."""

    dims: tuple[int, ...]
    streams: int | None
    aligned: bool
    training: bool


def trained_steps(scalings: Sequence[Scaling], networks: Networks) -> Steps:
    """The scheme for inference."""
    return _steps(Partial(_for_inference, *nnx.split(networks)), scalings, networks, False)


def training_steps(scalings: Sequence[Scaling], networks: Networks, key: PRNGKeyArray) -> Steps:
    """The scheme for one draw of training. It moves the running statistics of `networks` on."""
    networks.set_mode(key, training=True)
    return _steps(Partial(lambda _: networks), scalings, networks, True)


def _for_inference(graph: nnx.GraphDef[Networks], state: nnx.State, key: PRNGKeyArray) -> Networks:
    """A fresh copy for each call, so that none can change the networks."""
    networks = nnx.merge(graph, state, copy=True)
    networks.set_mode(key)
    return networks


def _steps(networks: Partial, scalings: Sequence[Scaling], like: Networks, training: bool) -> Steps:
    dims = tuple(one.centre.shape[1] for one in scalings)
    options = _Options(dims, like.streams, like.aligned, training)
    return Steps(
        Partial(_design, options),
        Partial(_encode, networks, scalings, options),
        Partial(_decode, networks, options),
    )


def widths(link: Link, streams: int | None) -> list[int]:
    """The symbols that each transmitter gives for a slot."""
    return list(link.tx) if streams is None else beams.mode_counts(link, streams).tolist()


def _design(
    options: _Options, key: PRNGKeyArray, stats: Stats, link: Link, channel: Channel
) -> Plan:
    if stats.dims != options.dims:
        raise InputError(
            f"These networks were trained on features of the sizes {options.dims}, not "
            f"{stats.dims}: train them again for these."
        )
    # A device learns its beams and its channel from the server, so coarse feedback rounds both.
    blocks = beams.device_blocks(channel, link)
    if options.streams is None:
        identity = jnp.eye(max(link.tx), dtype=blocks.dtype)
        steering = jnp.broadcast_to(identity, (1, len(link.tx), *identity.shape))
        return Plan(steering, beams.fed_back(blocks, link), stats.priors, link, key)
    find = beams.aligned_beams if options.aligned else beams.eigenbeams
    steering = beams.fed_back(find(blocks, link, options.streams), link)
    return Plan(steering, beams.fed_back(blocks @ steering, link), stats.priors, link, key)


def _encode(
    networks: Partial,
    scalings: Sequence[Scaling],
    options: _Options,
    key: PRNGKeyArray,
    plan: Plan,
    device: int,
    features: Float[Array, "samples dim"],
) -> Signals:
    link, width = plan.link, widths(plan.link, options.streams)[device]
    name = f"The transmitter of device {device}"
    inputs = scalings[device](features), _each_slot(plan.channels[:, device, :, :width], link)
    outputs = _called(name, networks(key).transmitters[device], inputs, options)
    shape, size = (len(features), link.slots, width), beams.parts(link) * link.slots * width
    if is_array(outputs, (len(features), size), jnp.floating):
        outputs = beams.as_symbols(outputs.astype(float), link).reshape(shape)
    elif not is_array(outputs, shape, jnp.floating if link.real else jnp.inexact):
        raise InputError(
            f"{name} must return its symbols, (samples, slots, "
            f"{'antennas' if options.streams is None else 'streams'}) = {shape}, or their {size} "
            f"real numbers in a row for each sample, not {describe(outputs)}."
        )
    signal = beams.on_antennas(outputs, plan.beams, link, device)
    # The budget holds on average, as for every other method, so a device in doubt may keep quiet.
    return signal * safe_rsqrt(squared(signal).sum(2).mean() / link.budgets[device])


def _decode(
    networks: Partial, options: _Options, plan: Plan, received: Received, channel: Channel
) -> Float[Array, "samples classes"]:
    link, classes = plan.link, len(plan.priors)
    gains = beams.device_blocks(channel, link) @ plan.beams
    used = [gains[:, k, :, :width] for k, width in enumerate(widths(link, options.streams))]
    by_slot = received.reshape(-1, link.slots, link.rx) * jax.lax.rsqrt(link.noise)
    inputs = by_slot, _each_slot(jnp.concatenate(used, axis=2), link)
    logits = _called("The receiver", networks(plan.key).receiver, inputs, options)
    if not is_array(logits, (len(received), classes), jnp.floating):
        raise InputError(
            f"The receiver must return real logits, (samples, classes) = "
            f"({len(received)}, {classes}), not {describe(logits)}."
        )
    return logits.astype(float)


def _each_slot(channel: Array, link: Link) -> Array:
    return jnp.broadcast_to(channel, (link.slots, *channel.shape[1:]))


def _called(name: str, network: Any, inputs: Sequence[Any], options: _Options) -> Any:
    """Networks get single precision, as their weights have, whatever the features needed."""
    single = [x.astype(np.complex64 if jnp.iscomplexobj(x) else np.float32) for x in inputs]
    try:
        return network(*single, **mode_arguments(network, options.training, all_names=True))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot take {describe(single[0])} with a channel of shape {single[1].shape}. "
            f"A network serves only the sizes that it was made for. It raised "
            f"{type(error).__name__}: {error}"
        ) from error


def example_outputs(steps: Steps, scalings: Sequence[Scaling], link: Link, classes: int) -> Array:
    """The signals and scores of a few fixed samples: a fingerprint of what the networks compute."""
    generator = np.random.RandomState(0)  # Its stream is frozen.
    link = Link(link.tx, link.rx, link.slots, power_dbm=30, noise_dbm=30, real=link.real)

    def symbols(*shape: int) -> Array:
        return beams.as_symbols(jnp.asarray(generator.randn(*shape, beams.parts(link))), link)[
            ..., 0
        ]

    key, channel = jax.random.key(0), symbols(link.rx, sum(link.tx))
    dims = tuple(one.centre.shape[1] for one in scalings)
    stats: Any = _Sizes(dims, jnp.ones(classes))
    plan, outputs = steps.design(key, stats, link, channel), []
    for device, (centre, scale) in enumerate(scalings):
        features = centre + generator.randn(4, dims[device]) / np.where(scale, scale, 1)
        outputs.append(jnp.abs(steps.encode(key, plan, device, features) + 1))
    outputs.append(steps.decode(plan, symbols(4, link.slots * link.rx), channel))
    return jnp.concatenate([output.ravel() for output in outputs])


class _Sizes(NamedTuple):
    """All that `_design` reads of the statistics."""

    dims: tuple[int, ...]
    priors: Array
