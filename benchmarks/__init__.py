"""Measurements behind the figures in the docs. Run ``python -m benchmarks --help``."""

import sionna_odemmse  # noqa: F401, which chooses the backend of Keras
