"""The multiplications of a sweep's detector, where they are known."""

import contextlib
from typing import Any

import numpy as np

from ...core import cost
from ...layers.base import DetectorBase
from ...layers.calls.reports import Outcome
from ...links.compatibility import equalizer_of
from ..setup import detectors
from ..setup.settings import Settings


def multiplications(
    source: Any, detector: Any, settings: Settings, calls: list[Outcome]
) -> np.ndarray | None:
    """The count for each vector of a batch, or one for all, from the reports of a layer's `calls`.

    Each vector has a channel of its own, and each pass counts as a whole call.
    """
    n, m, coded = settings.num_streams, settings.num_rx_ant, settings.code is not None
    name = detectors.name_of(source) if isinstance(source, str) else equalizer_of(detector)
    if name in ("lmmse", "zf"):
        return np.rint(cost.with_normal_equations(cost.direct_solve(n), n, m).mean(1, coded))
    if name == "mf":
        return np.rint(cost.matched_filter(n, m).mean(1, coded))
    if isinstance(detector, DetectorBase) and calls:
        with contextlib.suppress(cost.UnknownCost):
            if getattr(detector, "num_iter", None) is not None:
                return np.rint(len(calls) * detector.cost(n, m).mean(1, coded))
            steps = np.maximum([x.iterations.ravel() for x in calls], 0)
            values, places = np.unique(steps, return_inverse=True)
            table = np.rint([detector.cost(n, m, x).mean(1, coded) for x in values])
            return np.asarray(table[places.reshape(steps.shape)].sum(0))
    return None
