"""The one exception that bad input raises, and how the package warns."""

import sys
import threading
import traceback
import warnings
from types import FrameType

# Between a user's call and a warning there can be frames of these, as under `jax.jit`.
_NOT_THE_USER = sys.stdlib_module_names | {
    "taskcomm_jax", "jax", "jaxlib", "flax", "optax", "chex", "jaxtyping", "numpy", "typer",
}  # fmt: skip


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names the cause in one sentence.

    It puts the name of a Python argument in backticks. The command line shows the flag instead.
    """


class UnequalPowerWarning(RuntimeWarning):
    """Methods radiated unequal power. Sound input can do that, so it can be filtered apart."""


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line. No fixed `stacklevel` would do, since callers differ in depth."""
    here = sys._getframe()
    # A worker thread has no frame of the user's, whose call waits for it in the main thread.
    frame = _users_frame(here) or _users_frame(_main_threads_frame()) or here
    module = frame.f_globals
    warnings.warn_explicit(
        message, category, frame.f_code.co_filename, frame.f_lineno,
        module.get("__name__", "<string>"), module.setdefault("__warningregistry__", {}),
    )  # fmt: skip


def _users_frame(innermost: FrameType | None) -> FrameType | None:
    for frame, _ in traceback.walk_stack(innermost) if innermost else ():
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _NOT_THE_USER:
            return frame
    return None


def _main_threads_frame() -> FrameType | None:
    return sys._current_frames().get(threading.main_thread().ident or 0)
