"""The users of a set of channels [samples, m, streams] who have none. Each column is one user's.

Ray tracers write zeros for a user without a path, and measurements have NaN for a missing entry.
"""

from typing import NamedTuple

import numpy as np


class Zeros(NamedTuple):
    """The counts of zero and missing columns in a set of channels."""

    columns: int  # that are zero
    all_columns: int
    short_samples: int  # with too few columns for a frame, of those that may be drawn
    all_samples: int
    missing: int  # columns with a NaN

    def note(self, skipped: bool) -> str:
        def share(count: int) -> str:
            return (
                f"{count} of the {self.all_columns} user channels in `channel` "
                f"({100 * count / self.all_columns:.3g} %)"
            )

        sentences = []
        if self.missing:
            sentences.append(f"{share(self.missing)} have missing entries (NaN), and are left out.")
        if self.columns:
            fate = (
                "never drawn, so the rates hold for the users with a path. To count them, turn "
                "`skip_zeros` off."
                if skipped
                else "drawn like any other, and half their bits come out wrong."
            )
            sentences.append(f"{share(self.columns)} are exactly zero. They are {fate}")
        if self.short_samples and (skipped or self.missing):
            sentences.append(
                f"Leaving users out leaves {self.short_samples} of the {self.all_samples} samples "
                "with too few, and those are left out too."
            )
        return " ".join(sentences)


@np.errstate(invalid="ignore")  # a signalling NaN is as missing as any
def drawn(data: np.ndarray, skip_zeros: bool) -> np.ndarray:
    """The mask [samples, streams] of the users who may be drawn. A missing one never is."""
    return ~np.isnan(data).any(1) & ((data != 0).any(1) | (not skip_zeros))


def count(data: np.ndarray | None, streams: int, skip_zeros: bool | None) -> Zeros | None:
    """Count the users whose channel is zero or missing, or return None if there are none."""
    if data is None or (has_path := drawn(data, True)).all():
        return None
    present = drawn(data, False)
    short = np.sum((has_path if skip_zeros is None or skip_zeros else present).sum(1) < streams)
    counts = np.sum(present & ~has_path), has_path.size, short, len(data), np.sum(~present)
    return Zeros(*map(int, counts))


def skipped(skip_zeros: bool | None, found: Zeros | None) -> bool:
    """The value of `skip_zeros`, which by default is on wherever a user's channel is zero."""
    return bool(found and found.columns) if skip_zeros is None else skip_zeros


def usable(data: np.ndarray, streams: int, skip_zeros: bool) -> tuple[np.ndarray, np.ndarray]:
    """The samples with enough users to draw, with zeros for all others, and those users' mask."""
    mask = drawn(data, skip_zeros)
    users = mask.sum(1)
    if users.max() < streams:
        remedy = ", or turn `skip_zeros` off" * bool(drawn(data, False).sum(1).max() >= streams)
        raise ValueError(
            f"`num_streams` is {streams}, but no sample of `channel` has more than {users.max()} "
            f"users whose channel is not {'zero or ' * skip_zeros}missing (NaN). Take fewer "
            f"streams{remedy}."
        )
    if mask.all():
        return data, mask
    enough = users >= streams
    data = np.where(mask[:, None], data, 0)[enough]
    if not data.any():
        raise ValueError(
            f"The samples of `channel` with {streams} users who are not missing (NaN) hold only "
            "zeros. Take fewer streams."
        )
    return data, mask[enough]
