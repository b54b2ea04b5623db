"""The thresholds that the portable path and the kernels share. `epsilon` is the machine's."""

import math

# An iteration stops once its own error adds at most this share to the mean squared error. The
# symbol error rate can then grow by up to six times that share. The stopping rule assumes the worst
# case, so the usual excess is far smaller.
EXCESS_MSE = 2e-3
# A filter gets one step of iterative refinement (`solvers.polish`) if rounding can move
# the smallest eigenvalue by about this share.
NOTICEABLE = 3e-3
# A lower bound that is too high only slows the modes below it, while one that is too low slows
# them all. So a guess never assumes a worse condition number than this.
MAX_GUESSED_CONDITION = 1e3

# Chebyshev doubling guesses a lower bound on the eigenvalues of A·X, which each doubling raises
# towards 1. If the bound has passed CYCLE_END while the squared residual is still above
# UNSOLVED_RESIDUAL, an eigenvalue lies below it. The method then restarts with RESTART_BOUND.
CYCLE_END, UNSOLVED_RESIDUAL, RESTART_BOUND = 0.9, 0.8, 1 / 64
MAX_DOUBLINGS = 60  # more than the widest spectrum in double precision takes


def negligible(epsilon: float) -> float:
    """A relative power that counts as none, and whose reciprocal is still safe to compute with."""
    return 1e-18 if epsilon > 1e-10 else 1e-60


def tolerance(epsilon: float) -> float:
    """The relative residual that every solution must reach, squared."""
    return (1e-3 if epsilon > 1e-10 else 1e-6) ** 2


def rounding(epsilon: float, streams: int, antennas: int) -> float:
    """How far rounding can move an eigenvalue of G once its diagonal is scaled to 1."""
    return epsilon * math.sqrt(streams) * (4 + math.sqrt(antennas) / 2)


MAX_PRIOR = 1e4  # larger LLRs are as certain, but would swamp the digits of the extrinsic ones
