"""Error counts, and intervals that allow for errors clustering within a frame or drop."""

from itertools import zip_longest
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy import special

RateName = Literal["ber", "ser", "bler"]
UNITS = dict(zip(("bit", "symbol", "block"), get_args(RateName), strict=True))
_TAIL = 0.025
# The errors of a 3GPP drop have a longer tail than a frame's. In `python -m benchmarks drops`, an
# imagined burst of this size keeps the coverage at 95 %, where a frame's 2 gives 93 %.
DROP_BURST = 4


class Counts(NamedTuple):
    """The error counts of one detector at one point.

    A `_squares` field sums each frame's error count, squared.

    Where frames share a drop, the drop takes the frame's place in those sums and in the next.
    """

    frames: int = 0  # with a decision
    nan_frames: int = 0  # without one, which count as wholly wrong
    bit_errors: int = 0
    bit_squares: int = 0
    symbol_errors: int = 0
    symbol_squares: int = 0
    block_errors: int = 0
    block_squares: int = 0
    # What the first stored format lacks. A `_shared` field sums the product of each frame's error
    # count with that of the record's `reference`, over the `paired` frames.
    paired: int = 0
    bit_shared: int = 0
    symbol_shared: int = 0
    block_shared: int = 0
    reported: int = 0  # vectors whose convergence is known
    unconverged: int = 0
    unstable: int = 0
    nanoseconds: int = 0  # in the detector, for the `timed` frames
    imprecise: int = 0  # vectors beyond what the precision can hold
    costed: int = 0  # vectors whose cost is known
    multiplications: int = 0  # for those
    timed: int = 0
    # Where each block is a user's: their wrong blocks, and the squares of the bits in all of those.
    user_errors: tuple[int, ...] = ()
    lost_squares: int = 0

    @property
    def all_frames(self) -> int:
        return self.frames + self.nan_frames

    def plus(self, other: "Counts") -> "Counts":
        def add(a: Any, b: Any) -> Any:
            return (
                tuple(map(sum, zip_longest(a, b, fillvalue=0))) if isinstance(a, tuple) else a + b
            )

        return Counts(*map(add, self, other))


class Outcome(NamedTuple):
    """The errors of one detector in each frame of one batch."""

    errors: np.ndarray  # [units, frames]
    nan: np.ndarray  # [frames]
    unconverged: np.ndarray  # [frames, vectors], with no vectors if it reports none
    unstable: np.ndarray
    imprecise: np.ndarray
    seconds: float
    multiplications: np.ndarray  # [frames, vectors], likewise
    lost: np.ndarray  # [frames, users], the bits of each wrong block, with no users if it has none


def counted(own: Outcome, reference: Outcome | None, kept: slice, per_drop: int) -> Counts:
    """The counts of a batch's `kept` frames, paired with the `reference` if that ran on them."""
    nan, errors = own.nan[kept], own.errors[:, kept]

    def products(other: Outcome, stop: int) -> np.ndarray:
        starts = np.arange(0, stop, per_drop)
        a, b = (np.add.reduceat(x.errors[:, :stop], starts, 1) for x in (own, other))
        return np.asarray((a * b).sum(1))

    # As differences, they add up to the same sums if `max_frames` once ended within a drop.
    squares, shared = (
        products(x, kept.stop) - products(x, kept.start) for x in (own, reference or own)
    )
    pairs = np.array([len(nan), *shared]) * (reference is not None)
    sums = np.stack([errors.sum(1), squares], 1).ravel()
    flags = own.unstable[kept].size, own.unconverged[kept].sum(), own.unstable[kept].sum()
    time = 1e9 * own.seconds * len(nan) / len(own.nan)
    found = (~nan).sum(), nan.sum(), *sums, *pairs, *flags, time
    cost, lost = own.multiplications[kept], own.lost[kept]
    whole: Any = map(int, (*found, own.imprecise[kept].sum(), cost.size, cost.sum(), len(nan)))
    users = tuple(np.count_nonzero(lost, 0).tolist())
    return Counts(*whole)._replace(user_errors=users, lost_squares=int(np.sum(lost.sum(1) ** 2)))


class Rate(NamedTuple):
    """An error rate and its 95 % interval. Without an error there is only the upper end."""

    value: float | None
    low: float | None
    high: float | None


def rate(errors: int, squares: int, frames: int, size: float, imagined: float = 2) -> Rate:
    """The rate of errors among `frames` independent clusters of `size` units each.

    This is Korn and Graubard's interval: Clopper and Pearson's, for the number of independent
    units that would show the variance seen between the frames.
    """
    if frames == 0:
        return Rate(None, None, None)
    if errors == 0:  # nothing is known about clustering, so assume that frames fail whole
        return Rate(None, None, 1 - _TAIL ** (1 / frames))
    p = errors / (frames * size)
    # One frame is added with `imagined` times the typical burst, which a few errors understate.
    burst = min(imagined * squares / errors, size)
    effect = (squares - errors**2 / frames + burst**2) / ((errors + burst) * (1 - p) + 1e-300)
    units = frames * size / min(max(effect, 1), size)
    wrong, right = p * units, (1 - p) * units
    low = special.betaincinv(wrong, right + 1, _TAIL)
    high = special.betaincinv(wrong + 1, right, 1 - _TAIL) if right > 0 else 1.0
    return Rate(p, float(low), float(high))


def rate_of(counts: Counts, unit: str, size: int, drops: int) -> Rate:
    """The rate of wrong bits, symbols or blocks in some counts, with its interval.

    A frame has `size` units. A detector that has decided no frame has no rate, and nor have
    units that are not counted.
    """
    if not counts.frames or not size:
        return Rate(None, None, None)
    errors, squares = (getattr(counts, f"{unit}_{kind}") for kind in ("errors", "squares"))
    if drops == counts.all_frames:
        return rate(errors, squares, drops, size)
    found = rate(errors, squares, drops, size * counts.all_frames / drops, DROP_BURST)
    return found._replace(value=errors / (size * counts.all_frames) if errors else None)
