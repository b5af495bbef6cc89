"""Functions that have forward-mode derivatives only, and that raise a clear error in reverse mode.

JAX cannot transpose a `while_loop`, and its own error does not say which solver to use instead.
So the tangents pass through an identity primitive, whose transpose rule raises our message.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from taskcomm_jax.errors import InputError


def forward_only(function: Callable[..., Any], refusal: str) -> Callable[..., Any]:
    """`function`, except that a cotangent which reaches it raises an `InputError`.

    So reverse mode still works around it, where a gradient is stopped on either side.
    """

    def marked(tangent: Any) -> Any:
        return (
            tangent if tangent.dtype == jax.dtypes.float0 else _mark.bind(tangent, refusal=refusal)
        )

    def jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        # The values come from a separate call. Reverse mode must split them from the tangents, and
        # the JVP of a `custom_vmap` computes both in one primitive.
        return guarded(*primals), jax.tree.map(marked, jax.jvp(function, primals, tangents)[1])

    guarded = jax.custom_jvp(lambda *args: function(*args))
    guarded.defjvp(jvp)
    return guarded


def _transpose(cotangent: Any, _: Any, *, refusal: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent]
    raise InputError(refusal)


# The identity. `jax.custom_vjp` could refuse as well, but would rule out forward mode.
_mark = Primitive("forward_only")
_mark.def_impl(lambda tangent, refusal: tangent)
_mark.def_abstract_eval(lambda tangent, refusal: tangent)
ad.deflinear2(_mark, _transpose)
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, tangent, refusal: [tangent])
