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

    A channel's part is shared out among its vectors, and each pass counts as a whole call.
    """
    if settings.is_own:  # which may call the detector on any sizes, and any number of times
        return None
    n, m, coded = settings.num_streams, settings.num_rx_ant, settings.coded
    name = detectors.name_of(source) if isinstance(source, str) else equalizer_of(detector)

    def mean(found: cost.Cost) -> float:
        shared = found.mean(1, coded) - found.per_vector
        return found.per_vector + shared / settings.blocks.mean_length

    if name in ("lmmse", "zf"):
        return np.rint(mean(cost.with_normal_equations(cost.direct_solve(n), n, m)))
    if name == "mf":
        return np.rint(mean(cost.matched_filter(n, m)))
    if isinstance(detector, DetectorBase) and calls:
        with contextlib.suppress(cost.UnknownCost):
            if getattr(detector, "num_iter", None) is not None:
                return np.rint(len(calls) * mean(detector.cost(n, m)))
            steps = np.maximum([x.iterations.ravel() for x in calls], 0)
            values, places = np.unique(steps, return_inverse=True)
            table = np.rint([mean(detector.cost(n, m, x)) for x in values])
            return np.asarray(table[places.reshape(steps.shape)].sum(0))
    return None
