"""`taskcomm info`: versions and JAX devices."""

from collections import Counter

import typer

from taskcomm_jax.cli import runtime


def info() -> None:
    """Print the versions, the hardware in use, the methods, and the settings that can be swept."""
    import jax

    from taskcomm_jax.io.provenance import versions
    from taskcomm_jax.runtime.program_cache import cache_location
    from taskcomm_jax.schemes.named import method_keywords, method_names
    from taskcomm_jax.simulation.axes import settings_to_vary

    with runtime.started():
        kinds = Counter(device.device_kind for device in jax.devices())
        own = [name for name in method_keywords() if name not in settings_to_vary()]
        facts = versions() | {
            "platform": jax.default_backend(),
            "JAX devices": ", ".join(f"{count} × {kind}" for kind, count in kinds.items()),
            "program cache": cache_location() or "off",
            "methods": ", ".join(method_names()),
            "axes": ", ".join(settings_to_vary()).replace("_", "-"),
            "methods' axes": ", ".join(own).replace("_", "-"),
        }
    for name, fact in facts.items():
        typer.echo(f"{name:<15}{fact}")
