"""The thresholds that the portable path and the kernels share. `epsilon` is the machine's."""

import math

# A solver may add this share to the mean squared error. The error rate is up to six times as
# sensitive, and the test is a worst-case bound: the usual excess is far smaller.
EXCESS_MSE = 2e-3
# A filter is polished once rounding can move the smallest eigenvalue by about this share.
NOTICEABLE = 3e-3
# A lower bound that is too high only slows the modes below it, while one that is too low slows
# them all. So a guess never assumes a worse condition number than this.
MAX_GUESSED_CONDITION = 1e3

# Doubling: if the squared residual is still above LEFT_BEHIND when the assumed lower edge has
# passed CYCLE_END, a mode lies below the edge, and a new cycle begins with the edge RESTART.
CYCLE_END, LEFT_BEHIND, RESTART = 0.9, 0.8, 1 / 64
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

# Message passing. The damping is the share of each new message.
OAMP_DAMPING, MAX_DIVERGENCE = 0.8, 0.9
# In the null space of the channel nothing holds the sites' means back, and they would grow until
# rounding falsifies the evidence. They stay within this multiple of the outermost coordinate.
OAMP_REACH = 8.0
# EP's share is the first of these, plus the second times the old precision over the new, if that is
# below 1. Only a site that claims much more than before is then held back.
EP_DAMPING, EP_LEAST_VARIANCE = (0.04, 0.4), 2e-6
# Below this ratio of the new precision to the old, the share fades to the 0 that a negative one
# gets, so that rounding cannot decide between two results.
EP_FADE = 0.1
# The shares that `solvers.mixture` reserves: for the first iteration if two streams are collinear,
# and for the last.
OAMP_SHARES, EP_SHARES = (0.8, 0.0), (0.5, 0.5)
COLLINEARITY_POWER = 8  # of the squared correlation, which gives half the share at 0.92
# The mixture's variance over its mean deviation, squared, is the first of these plus the second
# times the first iteration's squared share: a fit, which keeps the error within 0.7 to 1.4 of it.
CALIBRATION = (0.85, 0.5)
# Where σ² was raised against rounding, τ² is taken back by at most this factor.
LEAST_NOISE_SHARE = 0.01
# A sample has converged when no posterior mean moves by more than this, squared, over the number
# of points. That is an eighth of the distance between neighbours in QAM.
SETTLED = 0.1
