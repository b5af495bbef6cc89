"""What the points of one sweep have in common, and the work that they need do only once."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from taskcomm_jax.simulation.channel_source import ChannelCache
from taskcomm_jax.simulation.designer import host_tables
from taskcomm_jax.simulation.metrics import Metric
from taskcomm_jax.simulation.prepared_features import PreparedFeatures
from taskcomm_jax.simulation.tracing import Tracer

# Those of the solver that is running, and of the few that are being compiled ahead.
_TABLES_KEPT = 8


@dataclasses.dataclass
class Shared:
    """A sweep's choices and caches.

    Attributes:
        metrics: those that were asked for, beyond the standard ones.
        block: the draws that each JAX device takes at a time, or None for the default.
    """

    metrics: Sequence[Metric] = ()
    block: int | None = None
    tracer: Tracer = dataclasses.field(default_factory=Tracer)
    features: dict[Hashable, PreparedFeatures] = dataclasses.field(default_factory=dict)
    channels: ChannelCache = dataclasses.field(default_factory=ChannelCache)
    fits: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    tables: Callable[..., Any] = dataclasses.field(
        default_factory=lambda: functools.lru_cache(_TABLES_KEPT)(host_tables)
    )
