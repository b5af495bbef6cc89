"""The programs that tune and train the schemes lower for accelerators. Nothing here runs on one."""

import re

import jax
import pytest
from lowering import assert_fit_for_accelerators
from scheme_cases import FAMILIES, fitted

from taskcomm_jax.runtime.programs import Program

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def calls():
    """The arguments of each program that the fits run, by the method and the program's function."""
    found = {}

    def noted(program, *arguments, real=Program.__call__):
        if re.search(r"\.(schemes|learning)\.", program.function.__module__):
            found.setdefault((name, program.function), arguments)
        return real(program, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Program, "__call__", noted)
        for name in FAMILIES:
            fitted(name)
    return found


@pytest.fixture
def on_an_accelerator(calls, monkeypatch):
    """Kernels choose by platform as they are traced, so no trace may pass into or out of this."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_every_program_of_the_fits_lowers_in_32_bits_with_no_lapack(calls, on_an_accelerator):
    # This one holds the design, the transmitters and the receiver, as a sweep runs them.
    scored = {name for name, function in calls if function.__name__ == "_accuracies_and_losses"}
    assert scored == set(FAMILIES)
    assert {"step", "class_words", "_projection"} <= {function.__name__ for _, function in calls}
    text = ""
    for (_, function), arguments in calls.items():
        traced = jax.jit(function).trace(*arguments)
        text += traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert_fit_for_accelerators(text)
    assert not re.search(r"cusolver|stablehlo\.(cholesky|triangular_solve)|@(Eigh|Qr|Lu)", text)
