"""A second device for PyTorch, emulated on a CPU by a tag on each storage that would lie there.

Like CUDA, it refuses to mix its tensors or generators with the host's, and to hand them to NumPy.
It shows where tensors lie and when they travel, and nothing of a GPU's numbers or speed.
"""

import collections
import contextlib
from unittest import mock

import keras
import torch
from sionna.phy import config
from torch.overrides import TorchFunctionMode, redispatch_function
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = "cuda:0"
_READS = ("numpy", "__array__", "item", "tolist", "__bool__", "__int__", "__float__", "__index__")
_DRAWS = ("rand", "randn", "randint", "normal", "randperm")
# These take tensors of both devices, and their result lies with the first.
_MIXING = ("copy_", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type", "__set__")


def _tensors(x):
    return [y for y in tree_leaves(x) if torch.is_tensor(y) and y.layout == torch.strided]


def is_there(x):
    with torch._C.DisableTorchFunction():
        return x.layout == torch.strided and hasattr(x.untyped_storage(), "is_there")


def _tagged(found):
    for x in _tensors(found):
        x.untyped_storage().is_there = True
    return found


def _names_it(x):
    return isinstance(x, str | torch.device) and str(x).startswith("cuda")


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        found = super().__new__(cls)
        found.is_there = _names_it(device)
        return found

    def __init__(self, device="cpu"):
        pass


class _Copy(torch.autograd.Function):
    """A copy to the device or from it, whose gradient travels back."""

    @staticmethod
    def forward(ctx, x, there):
        ctx.there = there
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            return _tagged(x.clone()) if there else x.clone()

    @staticmethod
    def backward(ctx, up):
        return _Copy.apply(up, not ctx.there), None


class _Gradients(TorchDispatchMode):
    """Hands the tags on through the operations of the way back, which no other mode sees."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            found = func(*args, **(kwargs or {}))
            return _tagged(found) if any(map(is_there, _tensors((args, kwargs)))) else found


class Device(TorchFunctionMode):
    """`trips` counts the uploads and the downloads."""

    def __init__(self):
        super().__init__()
        self.trips, self.generator = collections.Counter(), _Generator(DEVICE)

    def _moved(self, x, there):
        if is_there(x) == there:
            return x
        self.trips["up" if there else "down"] += 1
        return _Copy.apply(x, there)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, dict(kwargs or {})
        if name == "__get__":
            asked = {"device": torch.device(DEVICE), "is_cpu": False, "is_cuda": True}
            if getattr(func.__self__, "__name__", "") in asked and is_there(args[0]):
                return asked[func.__self__.__name__]
            return func(*args)
        if name in ("backward", "grad") or str(func).startswith("sionna_odemmse"):
            with self, _Gradients() if name in ("backward", "grad") else contextlib.nullcontext():
                return redispatch_function(func, types, args, kwargs)
        if name in ("device", "_parse_to"):
            return func(*args, **kwargs)
        if name in _READS and is_there(args[0]):
            if name in _READS[:2] and not kwargs.get("force"):
                raise TypeError(f"can't convert {DEVICE} device type tensor to numpy")
            self.trips["down"] += 1
            return func(*args, **kwargs)

        given = _tensors((args, kwargs))
        there = any(map(is_there, given))
        places = [x for x in args[1:] if name == "to" and isinstance(x, str | torch.device)]
        place = {"cpu": "cpu", "cuda": DEVICE}.get(
            name, kwargs.get("device", next(iter(places), None))
        )
        if name in ("to", "type_as") and len(given) > 1:
            place = DEVICE if is_there(given[1]) else "cpu"
        if place is not None:
            there = _names_it(place)
            args, kwargs = tree_map(lambda x: "cpu" if _names_it(x) else x, (args, kwargs))
            if name in ("to", "type_as", "cpu", "cuda", "as_tensor", "tensor"):
                found = args[0] if name == "cuda" else func(*args, **kwargs)
                if not torch.is_tensor(args[0]) or not is_there(args[0]):
                    return self._moved(found, there)
                return self._moved(_tagged(found), there)
        elif name in _MIXING:
            there = is_there(args[0])
            if name == "__getitem__" and not there and any(map(is_there, given)):
                raise RuntimeError(f"indices should be on the cpu, but are on {DEVICE}")
        elif there and any(x.ndim and not is_there(x) for x in given):
            raise RuntimeError(
                f"{name} expected all tensors on one device, but got {DEVICE} and cpu"
            )
        if (generator := kwargs.get("generator")) is not None:
            if getattr(generator, "is_there", False) != there:
                raise RuntimeError(f"{name} expected a generator of its own device")
        elif name in _DRAWS and there:
            kwargs["generator"] = self.generator
        found = func(*args, **kwargs)
        return _tagged(found) if there and name != "__set__" else found


@contextlib.contextmanager
def emulated(sionna=DEVICE, for_keras=DEVICE):
    """A context with the second device, in which Sionna and Keras have these defaults."""
    device = Device()
    with contextlib.ExitStack() as stack:
        stack.callback(setattr, config, "seed", 0)
        stack.callback(setattr, config, "device", "cpu")
        for context in (
            mock.patch.object(type(config), "available_devices", ["cpu", DEVICE]),
            mock.patch.object(torch, "Generator", _Generator),
            mock.patch.object(torch.cuda, "default_generators", (device.generator,)),
            keras.device(for_keras),
            device,
        ):
            stack.enter_context(context)
        torch.compiler.set_stance("force_eager")
        stack.callback(torch.compiler.set_stance, "default")
        config.seed, config.device = 0, sionna
        yield device
