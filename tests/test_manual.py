"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from sweep_cases import BLOCK, DATA, LINK, MIRRORED
from systems import mixture_data

import taskcomm_jax as tc

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("page", "check"),
    [
        ("README.md", "assert len(results.table()) == 6 and not solution.failed"),
        ("docs/api.md", "assert jax.eval_shape(slope, channel).shape == channel.shape"),
    ],
)
def test_the_example_runs(page, check, tmp_path):
    (tmp_path / "runs" / "digits").mkdir(parents=True)
    tc.save_features(tmp_path / "runs" / "digits" / "features.npz", mixture_data((4, 4), 3))
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    subprocess.run([sys.executable, "-W", "error", "-c", example + check], cwd=tmp_path, check=True)


def test_the_examples_of_own_methods_run():
    page = (ROOT / "docs/own-methods.md").read_text("utf-8")
    names = {"tc": tc, "data": DATA, "link": LINK}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example.replace("draws=256", f"draws=16, block={BLOCK}, progress=False"), names)
    assert {"received_power", "eigenbeams", "nearest_mean", "blocked"} <= set(names)


def test_the_examples_of_adapting_run():
    page = (ROOT / "docs/adapting.md").read_text("utf-8")
    quick = "tc.adapt(data, link, method='none', steps=60, progress=False)"
    names = {"tc": tc, "jax": jax, "data": MIRRORED, "link": LINK}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        example = example.replace("tc.adapt(data, link)", quick).replace("min_error", "mcr2")
        exec(example.replace("draws=256", f"draws=16, block={BLOCK}, progress=False"), names)
    samples = DATA.train_features, DATA.train_labels, jax.random.key(0)
    assert jax.eval_shape(names["slope"], *samples).shape == DATA.train_features.shape


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        targets = re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]+)', page.read_text("utf-8"))
        assert [x for x in targets if not (page.parent / x).exists()] == [], page.name
