"""The package's layers, by the text that `sweep` takes."""

from typing import Any

from sionna_odemmse.sweeps.setup.detectors import build


def layer_for(text: str, output: str = "equalized", bits: Any = 4, streams: int = 0) -> Any:
    return build(text, output, "qam", bits, "single", streams)
