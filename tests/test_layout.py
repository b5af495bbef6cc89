"""The direction of imports, what importing does, and the public names."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import taskcomm_jax as tc

SOURCE = Path(tc.__file__).parent
LAYERS = """errors numerics runtime data system channels impairments objectives
    precoders|receivers learning schemes simulation results io store tables plots study paper cli"""
RANKS = {name: rank for rank, row in enumerate(LAYERS.split()) for name in row.split("|")}

# A released name never leaves this list.
PUBLIC = {
    "": """Adaptation Design Features Impairment InputError Link Method Results Scheme Stats
        Tradeoff TrainedScheme adapt channels delta_r design effective_channel fit_stats impairments
        latency_tradeoff learning load_channels load_encoders load_features load_images
        load_precoders load_results load_tradeoff load_views load_weights merge_results objectives
        pack plots pool_results precoders receivers save_encoders save_features save_precoders sweep
        load_scheme train_scheme transmit transmit_power unpack use_all_cores""",
    "channels": "cdl estimate rayleigh rician tdl",
    "impairments": """adc amplifier bad_views dropout interference on_waveform phase_noise
        phase_offsets quantised_feedback""",
    "objectives": """bhattacharyya_distances compressing_operators delta_r delta_r_gradient
        discriminant_gain error_exponent expanding_operator mse pairwise_exponent""",
    "precoders": """METHODS Solution Status discriminant_gain iwf lmmse maximise mcr2 mcr2_bca
        mcr2_bca_unrolled mcr2_unrolled min_error min_error_linear none random update_u update_v
        update_w pairwise_map unrolled""",
    "receivers": """error_free_accuracy heavy_tailed_classifier lmmse_detector log_likelihoods
        map_classifier nmse""",
    "learning": """Encoders Recipe Split Training VddibScores ViewSet coding_rates feature_quality
        link_loss train_encoders train_vddib""",
    "plots": """finish_axes method_style plot_coding_rates plot_ellipsoid plot_similarity
        save_figure shared_legend""",
}


def imported_names(path):
    """The dotted names that a file imports from the package, at its top or later."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *inner = (prefix + alias.name).split(".")
                if package == "taskcomm_jax":
                    yield tuple(inner)


def imported_layers(path):
    return (name[0] if name and name[0] in RANKS else "public" for name in imported_names(path))


def test_no_modules_import_each_other():
    modules = {}
    for path in SOURCE.rglob("*.py"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        modules[parts[:-1] if path.stem == "__init__" else parts] = path
    imports = {
        module: {name if name in modules else name[:-1] for name in imported_names(path)} - {module}
        for module, path in modules.items()
    }
    assert ("errors",) in imports["data", "features"]
    graphlib.TopologicalSorter(imports).prepare()  # Names the modules of any cycle.


def test_imports_run_one_way():
    for path in SOURCE.glob("*/**/*.py"):
        own = path.relative_to(SOURCE).parts[0]
        for layer in set(imported_layers(path)) - {own}:
            if layer == "public":
                assert own in ("paper", "cli"), path
            else:
                assert own != "paper" or layer in PUBLIC, f"{path} goes round the public API"
                assert RANKS[layer] < RANKS[own], f"{path} imports {layer}"


def documented(part):
    """The names that the manual's API pages list under this part of the package."""
    prefix = re.escape(f"tc.{part}." if part else "tc.")
    for page in Path(__file__).parents[1].glob("docs/api/*.md"):
        yield from re.findall(rf"(?m)^- \[`{prefix}(\w+)`\]", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("part", PUBLIC)
def test_the_public_names_are_these_and_the_manual_has_them(part):
    module, names = getattr(tc, part) if part else tc, PUBLIC[part].split()
    assert sorted(module.__all__) == sorted(names)
    assert all(getattr(module, name).__doc__ for name in names)
    # These are parts with entries of their own, and `delta_r` stands under `objectives`.
    elsewhere = set() if part else {*PUBLIC, "delta_r"}
    assert sorted(documented(part)) == sorted(set(names) - elsewhere)


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    program = """
import sys, jax
before = dict(jax.config.values)
import taskcomm_jax as tc
tc.sweep, tc.precoders.mcr2, tc.load_features, tc.learning, tc.plots
assert before == jax.config.values
assert not {"flax", "matplotlib", "tensorflow_datasets"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # Refused once the backend has started.
"""
    subprocess.run([sys.executable, "-c", program], check=True)
