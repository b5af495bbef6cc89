"""Writes tests/samples/tfds. TFDS needs TensorFlow to write TFRecord files and to encode arrays.

Run it in an environment with tensorflow and tensorflow-datasets. The tests need only `scans`.
"""

from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / "samples" / "tfds"
# Each config's type, channels and brightest pixel.
CONFIGS = {
    "float32": (np.float32, 1, 1),
    "grey16": (np.uint16, 1, 65535),
    "colour16": (np.uint16, 3, 65535),
    "colour12": (np.uint16, 3, 4095),
}


def scans(config):
    """Six images. The first four are for training, and number i has the label i % 2."""
    dtype, channels, white = CONFIGS[config]
    shares = np.arange(6 * 2 * 4 * channels) * 37 % 101 / 100
    return (white * shares).reshape(6, 2, 4, channels).astype(dtype)


def write():
    import tensorflow_datasets as tfds

    tfds.core.utils.gcs_utils._is_gcs_disabled = True

    class Scans(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("1.0.0")
        BUILDER_CONFIGS = tuple(tfds.core.BuilderConfig(name=name) for name in CONFIGS)

        def _info(self):
            dtype, channels, _ = CONFIGS[self.builder_config.name]
            image = tfds.features.Image(shape=(2, 4, channels), dtype=dtype)
            fields = {"image": image, "label": tfds.features.ClassLabel(names=["near", "far"])}
            return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(fields))

        def _split_generators(self, dl_manager):
            rows = {"train": range(4), "test": range(4, 6)}
            return {split: self._generate_examples(rows[split]) for split in rows}

        def _generate_examples(self, rows):
            for row in rows:
                yield row, {"image": scans(self.builder_config.name)[row], "label": row % 2}

    for name in CONFIGS:
        shards = tfds.download.DownloadConfig(num_shards=2 if name == "float32" else 1)
        Scans(data_dir=FOLDER, config=name).download_and_prepare(download_config=shards)


if __name__ == "__main__":
    write()
