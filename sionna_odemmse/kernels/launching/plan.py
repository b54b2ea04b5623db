"""The part of a launch that depends only on the job and on the shapes and types of its arrays."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...utils import memory, numerics
from ..job import COMMON, EQUALIZED, LOGITS, Job
from ..simd.lanes import BYTES
from ..stages.program import WRONG_WIDTH, Program
from . import compiler
from .assignment import Assignment, Shape, assign_lanes
from .sums import Sum, first_uses, plan_sum

_CLAIMS = 32  # into which the groups are split, so that a slow thread holds up no other for long
# These have two axes after the batch's.
_PER_CHANNEL = ("h", "prior", "relative_draws", "weight_draws", "mesh_draws")
_SIGNALS = ("y", "h", "noise")  # Any other input of a backward job is a weight.

Kind = tuple[Shape, np.dtype]  # of an array


@dataclass
class Launch:
    """A job's program, and all that it reads beside the arrays of a call."""

    dtypes: list[np.dtype]  # of the inputs
    outputs: list[Kind]
    program: Program | None = None  # None for an empty batch, which needs none of the rest
    # The common record and the detector's as one row of words, without the arrays; where each
    # field lies in it; and where each record lies, with its type.
    words: Any = None
    places: dict[str, int] = field(default_factory=dict)
    records: tuple[tuple[slice, np.dtype], ...] = ()
    batch_shapes: dict[str, Shape] = field(default_factory=dict)  # see `_batch_shapes`
    groups: int = 0
    workspace: int = 0  # in words
    tables: tuple[np.ndarray, ...] = ()  # whose addresses the records hold
    sums: dict[str, Sum] = field(default_factory=dict)  # of the gradients that are wanted
    weights: tuple[str, ...] = ()  # the inputs whose gradients are the rows of the sum "weights"
    seconds: float = math.inf  # that the last call spent in the program, in all threads


def _batch_shapes(job: Job, shapes: dict[str, Shape], covariance: bool) -> dict[str, Shape]:
    """Check the arrays' shapes, and return the batch shapes of each, of the channels and of all.

    The kernel checks no bound, and a graph may learn its shapes only as it runs.
    """
    y, h, noise, (m, n) = shapes["y"], shapes["h"], shapes["noise"], shapes["h"][-2:]
    if y[-1:] != (m,) or (covariance and noise[-2:] != (m, m)):
        raise ValueError(f"`y` {y} and `s` {noise} do not fit `h` {h}.")
    if shapes.get("prior", (n, job.bits))[-2:] != (n, job.bits):
        raise ValueError(f"`prior` {shapes['prior']} does not fit `h` {h} and {job.bits} bits.")
    if len(job.levels) not in (0, 1, n):
        raise ValueError(
            f"`num_bits_per_symbol` does not have one entry for each stream of `h` {h}."
        )
    steps = dict[str, Any](job.settings).get("steps")
    for name in shapes.keys() - {"y", "noise", "analog_draws", *_PER_CHANNEL}:
        if shapes[name] != (steps,):
            raise ValueError(f"`num_iter` is {steps}, but `{name}` has the shape {shapes[name]}.")
    found = {name: shapes[name][:-2] for name in _PER_CHANNEL if name in shapes}
    found["noise"] = noise[:-2] if covariance else noise
    channels = np.broadcast_shapes(*found.values())
    batch = np.broadcast_shapes(channels, y[:-1])
    if shapes.get("analog_draws", (*batch, n)) != (*batch, n) or any(
        math.prod(found[x]) != math.prod(channels) for x in found if x.endswith("_draws")
    ):
        raise ValueError(f"The random draws do not fit the batch {batch}.")
    found |= {"y": y[:-1], "analog_draws": batch, "channels": channels, "batch": batch}
    return {"prior": (), **found}


def _outputs(job: Job, batch: Shape, n: int, cdtype: np.dtype) -> list[Kind]:
    """The shapes and types of a job's result and of its report."""
    rdtype = np.finfo(cdtype).dtype
    if job.output == EQUALIZED:
        return [((2, *batch, n), cdtype), ((*batch, 3), rdtype)]
    last = (job.axes, job.level_count) if job.output == LOGITS else (job.bits,)
    return [((*batch, n, *last), rdtype), ((*batch, 3), rdtype)]


def _sums(
    job: Job, like: dict[str, Kind], assignment: Assignment, counts: np.ndarray, claim: int
) -> dict[str, Sum]:
    """The sums for the gradients that a job wants, which are arrays `like` these."""
    (_, vectors, lanes), used = counts.shape, counts.max(1)
    arguments = {
        "y": (assignment.y_of.reshape(-1, lanes), counts.reshape(-1, lanes), claim * vectors),
        "h": (assignment.h_of, used, claim),
        "noise": (assignment.noise_of, used, claim),
        "weights": (np.zeros_like(used), used, claim),
    }
    wanted = {x if x in _SIGNALS else "weights" for x in job.wanted}
    return {name: plan_sum(*arguments[name], *like[name]) for name in wanted}


@functools.lru_cache(maxsize=16)
def plan_for(job: Job, kinds: tuple[Kind, ...]) -> Launch:
    """Plan a job for arrays of these shapes and types, and compile its program if need be."""
    if job.missing:
        raise TypeError(f"The kernel {job.detector!r} needs the arrays {job.missing}.")
    shapes, dtypes = (dict(zip(job.inputs, x, strict=True)) for x in zip(*kinds, strict=True))
    (m, n), cdtype, covariance = shapes["h"][-2:], dtypes["h"], dtypes["noise"].kind == "c"
    epsilon, cdtype = float(np.finfo(cdtype).eps), np.dtype(complex) if job.in_double else cdtype
    rdtype, batch = np.finfo(cdtype).dtype, _batch_shapes(job, shapes, covariance)
    held = float(np.finfo(np.float32).eps) if job.widened else epsilon  # by the inputs
    wanted = [cdtype if x.kind == "c" or name == "y" else rdtype for name, x in dtypes.items()]
    outputs = _outputs(job, batch["batch"], n, cdtype)
    if 0 in batch["batch"]:
        return Launch(dtypes=wanted, outputs=outputs)

    memory.check_batch(batch["batch"], batch["y"], batch["h"], math.prod(outputs[0][0]))
    lanes = BYTES // rdtype.itemsize
    names = ("batch", "channels", "y", "h", "noise", "prior")
    assignment = assign_lanes(*(batch[name] for name in names), lanes)
    groups, vectors, _ = assignment.y_of.shape
    tables = {name: np.frombuffer(x) for name, x in job.settings if isinstance(x, bytes)}
    tables |= {"levels": np.array(job.levels, np.float64), **assignment._asdict()}
    claim, sums, weights = max(groups // _CLAIMS, 1), {}, tuple[str, ...]()
    if job.wanted:
        like = dict(zip(job.inputs, zip(shapes.values(), wanted, strict=True), strict=True))
        weights = tuple(x for x in job.inputs if x not in _SIGNALS)
        like["weights"] = (len(weights), dict[str, Any](job.settings).get("steps", 0)), rdtype
        tables["counts"] = first_uses(assignment.out_of)
        sums = _sums(job, like, assignment, tables["counts"], claim)
        tables |= {f"{name}_rows": x.rows for name, x in sums.items()}
    values = {
        **dict(job.settings),
        **{name: table.ctypes.data for name, table in tables.items()},
        **{"lanes": lanes, "n": n, "m": m, "groups": groups, "vectors": vectors},
        **{"output": job.output, "axes": job.axes, "bits": job.bits},
        "groups_per_claim": claim,
        "backward": bool(job.wanted),
        "for_llrs": job.for_llrs,
        "weight_count": sum(math.prod(shapes[x]) for x in weights),
        "has_covariance": covariance,
        "level_count": job.level_count,
        "level_stride": 8 * job.level_count * (len(job.levels) > 1),
        "epsilon": epsilon,
        "input_epsilon": held,
        "tiny": numerics.negligible(epsilon),
        "negligible": numerics.negligible(held),
        "rounding": numerics.rounding(epsilon, n, m),
        "margin": numerics.margin(epsilon),
        "loading": numerics.loading(held, m),
        "tolerance": numerics.tolerance(held),
        "least_noise": numerics.least_noise(held, epsilon, n, m),
    }
    single = rdtype == np.float32
    program, layouts = compiler.compiled(job.detector, job.in_circuit, single, bool(job.wanted))
    is_linear = "eta" in (layouts[1].names or ())
    if job.level_count == 0 and not (
        is_linear and job.output == EQUALIZED and "prior" not in shapes
    ):
        raise TypeError(f"The kernel {job.detector!r} needs the levels of a constellation.")
    known = {*(layouts[1].names or ()), "in_circuit"} - COMMON.keys()
    if unknown := dict(job.settings).keys() - known:
        raise TypeError(f"The kernel {job.detector!r} has no settings {sorted(unknown)}.")
    records = [np.array([tuple(values.get(x, 0) for x in y.names or ())], y) for y in layouts]
    size = program(records[0], records[1], np.empty(2, np.int64))
    if size == WRONG_WIDTH:
        raise RuntimeError(
            "The kernel in Numba's cache was compiled for another CPU. Delete the files `*.nbi` in "
            "sionna_odemmse/kernels/stages/__pycache__ or NUMBA_CACHE_DIR."
        )
    own = list(enumerate(layouts[1].names or (), len(COMMON)))
    return Launch(
        dtypes=wanted,
        outputs=outputs,
        program=program,
        words=np.concatenate([x.view(np.int64) for x in records]),
        places={name: place for place, name in (*own, *enumerate(COMMON))},
        records=((np.s_[: len(COMMON)], layouts[0]), (np.s_[len(COMMON) :], layouts[1])),
        batch_shapes=batch,
        groups=groups,
        workspace=size // 8 + 1,
        tables=tuple(tables.values()),
        sums=sums,
        weights=weights,
    )
