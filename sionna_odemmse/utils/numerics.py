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
    """The square of the relative residual that every solution must reach."""
    return (1e-3 if epsilon > 1e-10 else 1e-6) ** 2


def rounding(epsilon: float, streams: int, antennas: int) -> float:
    """The distance by which rounding can move an eigenvalue of G, scaled to a unit diagonal."""
    return epsilon * math.sqrt(streams) * (4 + math.sqrt(antennas) / 2)


def least_noise(held: float, epsilon: float, streams: int, antennas: int) -> float:
    """The noise that inputs with the machine ε `held` bring to a computation in a finer one."""
    return held * rounding(held, streams, antennas) if held > epsilon else 0.0


def margin(epsilon: float) -> float:
    """A channel is nearly singular if an eigenvalue lies below this many times `rounding`.

    In single precision, rounding then changes the filter by up to a tenth. Double precision can
    afford the wider margin that keeps four digits of a gradient.
    """
    return 10.0 if epsilon > 1e-10 else 1e4


# Double precision cannot tell an eigenvalue from 0 below n times this share of the largest.
RESOLUTION = 8 * math.ulp(1.0)

# An antenna is masked if its variance exceeds MASKED, and MASKED_RATIO times another antenna's. The
# ratio alone would not tell it from an ordinary antenna beside a noiseless one. Results jump at
# these limits, which are therefore no round numbers.
MASKED, MASKED_RATIO = 512.0, 4096.0
# An antenna with less than this many ε of the variance σ² is quiet: beside it, G can lose the
# others' digits. With quiet antennas the noise's unit σ² stays below MAX_UNIT, or G would overflow.
QUIET, MAX_UNIT = 100.0, 1e12
# Streams are graded if their powers differ by more than this, and the strongest one's rounding
# reaches the noise to within the same factor.
GRADED = 100.0
# Rounding spoils a stream once it adds this share to the noise, and this share of its power.
SPOILT_NOISE, SPOILT_POWER = 0.1, 1e-3


def loading(epsilon: float, antennas: int) -> float:
    """The share of its diagonal that keeps a singular covariance definite despite rounding."""
    return 4 * epsilon * math.sqrt(antennas)


# A residual ‖y − Hx‖²/σ² with d degrees of freedom is Gamma(d). By the expansion of Cornish and
# Fisher, it exceeds d + DEVIATIONS·√d + SKEW with the chance 1e-4.
DEVIATIONS = 3.719
SKEW = (DEVIATIONS**2 - 1) / 3
LEAST_FREEDOM = 1e-3  # a guard against d = 0

MAX_PRIOR = 1e4  # larger LLRs are as certain, but would swamp the digits of the extrinsic ones
