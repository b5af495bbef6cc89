"""A user's Flax module, NNX or Linen, as a backbone."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import linen, nnx
from jaxtyping import Array

from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.backbones.layers import Backbone, Vectors
from taskcomm_jax.learning.backbones.modes import (
    mode_arguments,
    set_mode_attributes,
    with_mode_fields,
)
from taskcomm_jax.numerics.compile import full_precision

# A module, or make(shape of a view, rngs) that returns one.
Maker = Callable[..., Any]

_GENERATOR = "threefry2x32"


def example_views(shape: tuple[int, ...], samples: int = 2) -> Array:
    """A batch of the type that a backbone is given: pixels, or standardised vectors."""
    return jnp.zeros((samples, *shape), jnp.float32 if len(shape) == 1 else jnp.uint8)


class Own(Backbone):
    """Gives the module floats, sets its mode, and flattens what it returns.

    Its random keys are held as plain integers, which a checkpoint can store. `all_modes` is that of
    an `EncoderLayout`.
    """

    def __init__(
        self, make: Maker, shape: tuple[int, ...], rngs: nnx.Rngs, *, all_modes: bool = True
    ) -> None:
        example, self.all_modes = example_views(shape), all_modes
        try:
            self.module = _instance(make, _as_floats(example), rngs, all_modes)
            for key in jax.tree.leaves(nnx.state(self.module, nnx.RngKey), is_leaf=_is_variable):
                key.set_value(jax.random.bits(rngs(), (*key.shape, 2), jnp.uint32))
            graph, state = nnx.split(self)

            def both_modes(state: nnx.State) -> list[Array]:
                copy = nnx.merge(graph, state, copy=True)
                return [copy(example, training=mode) for mode in (False, True)]

            self.size = jax.eval_shape(both_modes, state)[0].shape[1]
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The backbone must be a Flax module, or make(shape, rngs) that returns one, and "
                f"take batches of views of shape {shape}. It raised {type(error).__name__}: {error}"
            ) from error

    @full_precision
    def __call__(self, images: Array, *, training: bool = False) -> Vectors:
        graph, keys, *rest = nnx.split(self.module, nnx.RngKey, ...)
        keys = jax.tree.map(lambda bits: jax.random.wrap_key_data(bits, impl=_GENERATOR), keys)
        # In training the variables are shared, so that averages and counters move on.
        module = nnx.merge(graph, keys, *rest, copy=not training)
        (module.train if training else module.eval)()
        if self.all_modes:
            set_mode_attributes(module, training)
        modes = mode_arguments(module, training, all_names=self.all_modes)
        outputs = module(_as_floats(images), **modes)
        shape = getattr(outputs, "shape", ())
        if shape[:1] != (len(images),) or not math.prod(shape) or jnp.iscomplexobj(outputs):
            found = jax.typeof(outputs) if shape else type(outputs).__name__
            raise InputError(
                f"The backbone must return one real array with a row for each sample, but gave "
                f"{found} for {len(images)} samples."
            )
        return jnp.reshape(outputs, (len(images), -1)).astype(jnp.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class _Given:
    """Hashes a Linen module by identity. By value, one with a list in a field has no hash."""

    module: linen.Module


class _Linen(nnx.Module):
    """Holds a Linen module's variables, and updates them in place."""

    def __init__(
        self, module: linen.Module, example: Array, rngs: nnx.Rngs, all_modes: bool
    ) -> None:
        self.given, self.rngs, self.all_modes = _Given(module), rngs.fork(), all_modes
        switched, modes = self._in_mode(training=True)
        variables = jax.jit(lambda key: switched.init(key, example, **modes))(rngs())
        others = dict(variables)
        self.params = nnx.data(jax.tree.map(nnx.Param, others.pop("params", {})))
        self.others = nnx.data(jax.tree.map(nnx.Variable, others))

    def _in_mode(self, training: bool) -> tuple[linen.Module, dict[str, Any]]:
        """The module in this mode, and the keywords for its call."""
        given = self.given.module
        module = with_mode_fields(given, training) if self.all_modes else given
        return module, mode_arguments(module, training, all_names=self.all_modes)

    def __call__(self, inputs: Array, training: bool) -> Any:
        module, modes = self._in_mode(training)
        held = {"params": self.params, **self.others}
        variables = jax.tree.map(lambda variable: variable[...], held, is_leaf=_is_variable)
        outputs, changed = module.apply(
            variables, inputs, rngs=self.rngs(), mutable=list(self.others), **modes
        )
        jax.tree.map(
            lambda old, new: old.set_value(new), self.others, changed, is_leaf=_is_variable
        )
        return outputs


def _instance(make: Maker, example: Array, rngs: nnx.Rngs, all_modes: bool) -> nnx.Module:
    """A module of this backbone's own, so that training leaves the user's as it is."""
    module = make if isinstance(make, nnx.Module | linen.Module) else make(example.shape[1:], rngs)
    if isinstance(module, linen.Module):
        return _Linen(module, example, rngs, all_modes)
    if not isinstance(module, nnx.Module):
        raise InputError(f"The backbone must make a Flax module, not {type(module).__name__}.")
    return nnx.clone(module)


def _as_floats(views: Array) -> Array:
    return jnp.asarray(views, jnp.float32) / (1 if views.ndim == 2 else 255)


def _is_variable(node: Any) -> bool:
    return isinstance(node, nnx.Variable)
