"""Ported weights give the outputs that timm gave under PyTorch. Unfit weights are refused."""

import sys
import types

import jax
import numpy as np
import pytest
from flax import nnx
from pytorch_cases import HUB_NAME, OUTPUTS, photographs, seeded_weights
from safetensors.numpy import save_file

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.weights import HUB_REVISION, load_weights
from taskcomm_jax.learning.backbones import load_pretrained, make_backbone
from taskcomm_jax.learning.backbones.layers import ConvNorm, initialised

PHOTOGRAPHS = photographs()
apply = jax.jit(lambda backbone, images: backbone(images))


def ported(name, weights):
    shape = PHOTOGRAPHS.shape[1:]
    backbone = nnx.eval_shape(lambda: make_backbone(name, shape, nnx.Rngs(0), pretrained=True))
    load_pretrained(backbone, weights)
    return backbone


def assert_matches_timm(outputs, name):
    with np.load(OUTPUTS) as kept:
        np.testing.assert_allclose(outputs, kept[name], atol=1e-4 * kept[name].max())


@pytest.mark.parametrize(
    ("model", "prefix"), [("resnet18", ""), ("vgg11", ""), ("vgg11_bn", "module.")]
)
def test_a_local_file_gives_the_outputs_of_timm(model, prefix, tmp_path):
    tensors = {prefix + name: tensor for name, tensor in seeded_weights(model).items()}
    save_file(tensors, tmp_path / "w.safetensors")
    backbone = ported(model.removesuffix("_bn"), load_weights(tmp_path / "w.safetensors"))
    assert_matches_timm(apply(backbone, PHOTOGRAPHS), model)


@pytest.mark.filterwarnings("ignore:::huggingface_hub")
def test_the_hub_resnet_gives_the_outputs_of_timm():
    try:
        weights = load_weights()
    except InputError as error:
        pytest.skip(str(error))
    assert_matches_timm(apply(ported("resnet18", weights), PHOTOGRAPHS), HUB_NAME)


@pytest.mark.parametrize(("width", "stride"), [(1, 1), (2, 2)])
def test_a_map_narrower_than_the_kernel_is_still_convolved(width, stride):
    layer = initialised(lambda rngs: ConvNorm(3, 4, rngs, stride=stride), seed=0)
    maps = np.random.default_rng(0).normal(size=(2, 5, width, 3)).astype(np.float32)
    padded = np.pad(maps, ((0, 0), (1, 1), (1, 1), (0, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (1, 2))
    expected = np.einsum("bhwcij,ijco->bhwo", windows, layer.conv.kernel[...])
    found = jax.jit(lambda maps: layer(maps, False))(maps)
    np.testing.assert_allclose(found, expected[:, ::stride, ::stride], atol=1e-4)


@pytest.mark.parametrize(
    ("weights", "sentence"),
    [
        ({"features.0.weight": np.zeros((64, 3, 3, 3))}, "no tensor conv1.weight"),
        ({"conv1.weight": np.zeros((64, 3, 3, 3))}, r"needs \(64, 3, 7, 7\)"),
        ({"conv1.weight": np.full((64, 3, 7, 7), np.nan)}, "NaN"),
        ({"layer1.2.conv1.weight": np.zeros(1)}, "deeper ResNet"),
    ],
)
def test_weights_of_another_network_are_refused(weights, sentence):
    with pytest.raises(InputError, match=sentence):
        ported("resnet18", weights)


def test_a_file_of_another_kind_is_refused(tmp_path):
    (tmp_path / "model.pth").write_bytes(b"PK\x03\x04" + bytes(60))
    with pytest.raises(InputError, match="not a safetensors file"):
        load_weights(tmp_path / "model.pth")


def test_without_the_extra_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(InputError, match=r'pip install "\.\[pretrained\]"'):
        load_weights()


def test_offline_the_message_says_what_to_fetch(monkeypatch):
    def offline(*_names, revision):
        assert revision == HUB_REVISION
        raise ConnectionError

    hub = types.SimpleNamespace(hf_hub_download=offline)
    monkeypatch.setitem(sys.modules, "huggingface_hub", hub)
    with pytest.raises(
        InputError, match=rf"ConnectionError.*/{HUB_REVISION}/model.* `load_weights\(path\)`"
    ):
        load_weights()
