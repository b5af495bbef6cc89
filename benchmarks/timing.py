"""Wall-clock timing, with compilation shown apart."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
from systems import draws

import taskcomm_jax as tc
from taskcomm_jax.runtime.programs import release_programs


class Timed(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float

    def against(self, yardstick_seconds):
        ratio = yardstick_seconds / self.seconds
        return f"{ratio:,.0f}×  ({self})"

    def __str__(self):
        return f"{1e3 * self.seconds:.3g} ms, compiles in {self.compile_seconds:.1f} s"


def timed(call, count=1, repeats=3):
    """The best of `repeats` calls, per item. What the first call took longer is compilation."""
    # An earlier benchmark may have compiled the same program. Sweeps keep theirs apart from JAX's.
    jax.clear_caches()
    release_programs()
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    best = min(times[1:])
    return Timed(result, best / count, max(times[0] - best, 0))


def timed_design(data, link, method, count, repeats=3, **limits):
    """`tc.design` on every core, per draw. The yardstick's channels come first."""
    channels = np.asarray(draws(link, count)[1])

    def call():
        return tc.design(data, link, channels, method, progress=False, **limits)

    return timed(call, count, repeats)
