"""The settings with which the grid measures the paper's own dynamics."""

import numpy as np

# The settings whose worst cell and mean make one column of the summary, by their names in `texts`.
KINDS = {
    "flow at t": ("flow", "flow, schedule"),
    "Euler, RK4": ("Euler 100", "RK4 100, schedule", "RK4 own step, schedule"),
    "RKCD steps": ("RKCD 6", "Algorithm 1, 100", "RKCD 10, learned"),
    "SOR sweeps": ("SOR 3", "SOR 100"),
    "circuit": ("stores G", "stores H", "analog noise"),
    "H with device errors": ("stores H, errors",),
    "OAMP-Net2": ("OAMP-Net2",),
}


def texts(n: int, m: int) -> dict[str, str]:
    """The step is stable on every channel of the grid."""
    step = 0.05 / (n * m)
    hundred = f"t={100 * step},step_size={step}"
    paper = "damping=2.3,bounds=exact,init=matched_filter,precondition=false"
    t = 16 / (np.sqrt(n) + np.sqrt(m)) ** 2  # for which a channel takes 16 to 100 steps of its own
    return {
        "flow": f"ode:t={t}",
        "flow, schedule": f"tode:t={t}",
        "Euler 100": f"ode:solver=euler,{hundred}",
        "RK4 100, schedule": f"tode:solver=rk4,{hundred}",
        "RK4 own step, schedule": f"tode:solver=rk4,t={t}",
        "RKCD 6": "rkcd:num_iter=6",
        "Algorithm 1, 100": f"rkcd:num_iter=100,{paper}",
        "RKCD 10, learned": "rkcd:num_iter=10,learnable=true",
        "SOR 3": "sor:num_iter=3",
        "SOR 100": "sor:num_iter=100",
        "stores G": "ode:circuit=Circuit(weight_bits=8,weight_error=0.002,output_bits=8)",
        "stores H": f"ode:t={t},circuit=Circuit(channel,weight_bits=6,input_bits=8)",
        "stores H, errors": "ode:circuit=Circuit(channel,weight_bits=6,weight_error=0.01)",
        "analog noise": f"tode:t={t},analog_noise=0.01",
        "OAMP-Net2": "oamp:learnable=true",
    }
