"""Task-oriented multi-device communication: MCR² encoders, MIMO precoders and Monte-Carlo sweeps.

`__init__.pyi` lists the public names. Each loads on first use, so importing this changes nothing.
"""

import lazy_loader

from taskcomm_jax import runtime as _runtime  # noqa: F401 (it notes the time of import)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
