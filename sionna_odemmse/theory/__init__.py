"""The MSE of the linear detectors, without simulation.

All functions work in NumPy float64 on channels `h` [..., m, n] with white noise of variance `no`,
which broadcasts against the batch shape, and symbols of unit power. They also take the tensors of
either framework. The MSE is that of a layer's raw `estimate`, summed over the streams. A list of
times adds a last axis.
"""

from .continuous import asymptotic_mse, integrated_mse, mmse, ode_mse, tode_mse
from .design import euler_iterations, grid_search, optimize_schedule, rkcd_iterations, settling_time
from .discrete import euler_mse, rkcd_approximate_mse, rkcd_mse, rkcd_times
from .hardware import circuit_mse, fewest_bits, largest_error, unstable_share

__all__ = [
    "asymptotic_mse",
    "circuit_mse",
    "euler_iterations",
    "euler_mse",
    "fewest_bits",
    "grid_search",
    "integrated_mse",
    "largest_error",
    "mmse",
    "ode_mse",
    "optimize_schedule",
    "rkcd_approximate_mse",
    "rkcd_iterations",
    "rkcd_mse",
    "rkcd_times",
    "settling_time",
    "tode_mse",
    "unstable_share",
]
