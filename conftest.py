"""`pytest --benchmark` runs benchmarks/ in place of tests/, and prints what they measured."""

import gc
import os
import platform
from pathlib import Path

import pytest

_BENCHMARKS = Path(__file__).parent / "benchmarks"
_HEADLINES = ("test_cold_start", "test_headline")
_ROWS = pytest.StashKey[list]()
# This file is read before tests/conftest.py, so these are still the user's own.
_ENVIRONMENT, _GC_THRESHOLD = dict(os.environ), gc.get_threshold()


def pytest_addoption(parser):
    parser.addoption("--benchmark", action="store_true", help="run benchmarks/, not tests/")
    parser.addoption("--long", action="store_true", help="also the benchmarks of many minutes")
    parser.addoption("--benchmark-save", type=Path, metavar="FILE", help="save their table there")


def pytest_configure(config):
    config.addinivalue_line("markers", "long: a benchmark of many minutes, which needs --long")
    config.addinivalue_line(
        "markers", "launches: a benchmark that runs JAX in other processes only"
    )
    config.addinivalue_line("markers", "slow: a long test, which `make test-slow` runs")
    config.stash[_ROWS] = []
    if path := config.getoption("benchmark_save"):
        if not config.getoption("benchmark"):
            raise pytest.UsageError("--benchmark-save needs --benchmark.")
        if path.is_dir() or not path.parent.is_dir():
            raise pytest.UsageError(
                f"--benchmark-save takes a file in a folder that exists, not {path}."
            )
    if config.getoption("benchmark") and config.args_source != config.ArgsSource.ARGS:
        config.args = [str(_BENCHMARKS)]


def pytest_sessionstart(session):
    """Take back the tests' settings, under which a benchmark would time unoptimised programs.

    Given no path, pytest reads tests/conftest.py before it learns that benchmarks/ is wanted.
    """
    if not session.config.getoption("benchmark"):
        return
    import jax

    for name in [name for name in os.environ if name.startswith(("JAX_", "XLA_", "XDG_"))]:
        if name in _ENVIRONMENT:
            os.environ[name] = _ENVIRONMENT[name]
        else:
            del os.environ[name]
    jax.config.update("jax_disable_most_optimizations", False)
    gc.set_threshold(*_GC_THRESHOLD)


def pytest_collection_modifyitems(config, items):
    # Once this process holds an accelerator, another may be unable to open it.
    items.sort(
        key=lambda item: (
            item.path.stem not in _HEADLINES,
            not item.get_closest_marker("launches"),
        )
    )
    for item in items:
        if _BENCHMARKS in item.path.parents and not config.getoption("benchmark"):
            item.add_marker(pytest.mark.skip(reason="needs --benchmark"))
        elif item.get_closest_marker("long") and not config.getoption("long"):
            item.add_marker(pytest.mark.skip(reason="needs --long"))


@pytest.fixture
def report(request):
    """Adds a row to the table that ends the run."""
    rows = request.config.stash[_ROWS]
    return lambda measure, value, target="": rows.append((measure, str(value), target))


def _setting():
    """What the figures were measured on. It names no host, user or path."""
    import jax

    from taskcomm_jax.io.provenance import versions
    from taskcomm_jax.runtime.hardware import core_count

    about = Path("/proc/cpuinfo")
    lines = about.read_text().splitlines() if about.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    real = Path(os.environ.get("TASKCOMM_DATA", ""), "modelnet10").exists()
    return [
        f"Back end: {jax.default_backend()}, {jax.device_count()} × {jax.devices()[0].device_kind}",
        f"Host: {platform.system()}, {core_count()} × {[*names, platform.machine()][0]}",
        "Versions: " + ", ".join(f"{name} {version}" for name, version in versions().items()),
        "Features: " + ("ModelNet10" if real else "synthetic, of ModelNet10's sizes"),
    ]


def pytest_terminal_summary(terminalreporter, config):
    if rows := config.stash[_ROWS]:
        rows = [("Measure", "Value", "Target"), *rows]
        first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
        table = [
            f"{name:{first}}  {value:{second}}  {target}".rstrip() for name, value, target in rows
        ]
        text = "\n".join([*_setting(), "", *table, ""])
        terminalreporter.section("measured")
        terminalreporter.write(text)
        if path := config.getoption("benchmark_save"):
            path.write_text(text, encoding="utf-8")
