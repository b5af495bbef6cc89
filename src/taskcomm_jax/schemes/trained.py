"""`TrainedScheme`: a neural link with its trained weights, and what its training was."""

import dataclasses
from typing import TYPE_CHECKING, Any

from taskcomm_jax.schemes.scheme import TunedScheme

if TYPE_CHECKING:
    from flax import nnx


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TrainedScheme(TunedScheme):
    """A neural link with trained weights, ready for `sweep`.

    It is the `Scheme` that `train_scheme` and `load_scheme` return.

    Attributes:
        design: as in any `Scheme`. It finds the beams.
        encode: runs a device's network, and scales its signal to the budget.
        decode: runs the server's network.
        fit: None, since a sweep never trains it again.
        features: None, since it encodes the sweep's.
        tuning: what the results' column `tuning` says of it.
        transmitters: a trained copy of each device's network.
        receiver: that of the server's.
        power_dbm: the ends of the range of powers that it was trained for.
        history: a row for every 250 steps, with "loss" and "validation_accuracy". The weights are
            those of the best row.
        settings: the arguments of the training, as JSON values.
    """

    transmitters: tuple["nnx.Module", ...]
    receiver: "nnx.Module"
    power_dbm: tuple[float, float]
    history: list[dict[str, float]]
    settings: dict[str, Any]

    def __repr__(self) -> str:
        return f"<TrainedScheme of {len(self.transmitters)} devices, {self.tuning}>"
