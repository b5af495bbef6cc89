"""What the digests of the solvers' jaxprs depend on. Saved sweeps are recognised by them."""

import jax
import pytest

from taskcomm_jax.numerics.driver import SolverRun
from taskcomm_jax.numerics.split import SplitComplex
from taskcomm_jax.precoders.machinery.iterative import SolverInputs


@pytest.mark.parametrize(
    ("tree", "name"),
    [
        (SolverRun(0, 0, 0), "namedtuple[Run]"),
        (SolverInputs(0, 0, 0, 0, 0), "namedtuple[Inputs]"),
        (SplitComplex(0, 0), "Split["),
    ],
)
def test_a_pytree_prints_under_the_name_that_saved_digests_hold(tree, name):
    assert f"CustomNode({name}" in str(jax.tree.structure(tree))
