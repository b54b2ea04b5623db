"""The package's layers, by the text that `sweep` takes."""

from typing import Any

from sionna_odemmse.sweeps.detectors import build


def layer_for(text: str, output: str = "equalized", bits: int = 4, streams: int = 0) -> Any:
    return build(text, output, "qam", bits, "single", streams)
