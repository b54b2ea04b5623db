"""The handling of users whose channel is zero, as ray tracers write for those without a path."""

from typing import NamedTuple

import numpy as np


class Zeros(NamedTuple):
    """The counts of zero columns in a set of channels [samples, m, streams].

    Each column is one user's.
    """

    columns: int
    all_columns: int
    short_samples: int  # with too few other columns for a frame
    all_samples: int

    def note(self, skipped: bool) -> str:
        found = (
            f"{self.columns} of the {self.all_columns} user channels in `channel` "
            f"({100 * self.columns / self.all_columns:.3g} %) are exactly zero."
        )
        if not skipped:
            return f"{found} They are drawn like any other, and half their bits come out wrong."
        short = (
            f" That leaves {self.short_samples} of the {self.all_samples} samples with too few "
            "users, and those are left out too."
        )
        return (
            f"{found} They are never drawn, so the rates hold for the users with a path."
            f"{short * bool(self.short_samples)} To count them, turn `skip_zeros` off."
        )


def count(data: np.ndarray | None, streams: int) -> Zeros | None:
    """Count the users whose channel is zero, or return None if there are none."""
    if data is None or (has_path := data.any(1)).all():
        return None
    short = int(np.sum(has_path.sum(1) < streams))
    return Zeros(int(np.sum(~has_path)), has_path.size, short, len(data))


def skipped(skip_zeros: bool | None, found: Zeros | None) -> bool:
    """The value of `skip_zeros`, which by default is on wherever there are such users."""
    return found is not None if skip_zeros is None else skip_zeros


def usable(data: np.ndarray, streams: int) -> np.ndarray:
    """The samples that have enough users with a path."""
    users = data.any(1).sum(1)
    if users.max() < streams:
        raise ValueError(
            f"`num_streams` is {streams}, but no sample of `channel` has more than {users.max()} "
            "users whose channel is not zero. Take fewer streams, or turn `skip_zeros` off."
        )
    return data if users.min() >= streams else data[users >= streams]
