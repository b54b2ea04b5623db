"""The random numbers of a linear circuit, drawn before either path runs."""

from ..backend import ops
from ..backend.ops import Tensor
from ..core.batch import Layout, batch_of, broadcast
from ..core.system import Draw, System
from . import AnyCircuit, OpticalCircuit, is_random, mesh


def _normal(shape: list, like: Tensor) -> Tensor:
    return ops.complex_normal(shape, 1.0, "single" if ops.is_single(like) else "double")


def _devices(circuit: AnyCircuit, m: int, n: int) -> dict[str, list[int]]:
    """The names of a circuit's random errors, and their shapes for one channel."""
    if isinstance(circuit, OpticalCircuit):
        return {"mesh_draws": [4, mesh.count(n)]} if is_random(circuit) else {}
    errors = {"relative_draws": circuit.relative_error, "weight_draws": circuit.weight_error}
    return {x: [m if circuit.stores == "channel" else n, n] for x in errors if errors[x]}


def for_call(
    given: dict[str, Tensor], circuit: AnyCircuit, analog_noise: bool
) -> dict[str, Tensor]:
    """The devices' errors for each channel, and the analog noise for each vector."""
    h, noise = given["h"], given["noise"]
    channels = broadcast(batch_of(h, 2), batch_of(noise, 2 * noise.dtype.is_complex))
    if "prior" in given:
        channels = broadcast(channels, batch_of(given["prior"], 2))
    layout, (m, n) = Layout(channels, batch_of(given["y"], 1)), h.shape[-2:]
    shapes = _devices(circuit, m, n).items()
    found = {name: _normal([*layout.channel_shape, *shape], h) for name, shape in shapes}
    if analog_noise:
        found["analog_draws"] = layout.unfold(_normal([layout.channels, layout.vectors, n], h))
    return found


def source(system: System) -> Draw:
    """A source of draws that hands out each of `for_call` once, and makes any other anew."""
    layout = system.layout
    ready = {
        name: layout.fold(x) if name == "analog_draws" else layout.fold_channels(x, 2)
        for name, x in system.extras.items()
    }
    return lambda name, shape: ready.pop(name) if name in ready else _normal(shape, system.gram)
