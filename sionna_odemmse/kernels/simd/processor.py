"""The processor's floating-point mode and atomic counter, for the threads of a kernel."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import INDEX, Value

_X86 = platform.machine().lower() in ("x86_64", "amd64")
# A framework's threads may flush subnormal numbers to zero, unlike others. One mode in all threads
# keeps a result independent of the thread that computed it.
FLUSH_TO_ZERO = 0x9FC0


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set the thread's floating-point mode on x86, and return the one before."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        if not _X86:
            return values[0]
        old, new = (cgutils.alloca_once_value(builder, values[0]) for _ in range(2))
        shape = ir.FunctionType(ir.VoidType(), [INDEX.as_pointer()])
        for name, slot in (("stmxcsr", old), ("ldmxcsr", new)):
            function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.x86.sse.{name}")
            builder.call(function, [slot])
        return builder.load(old)

    return types.uint32(types.uint32), lower


@intrinsic
def claim(typing: Any, counter: Any, amount: Any) -> Any:
    """Add to the integer at the address `counter`, which threads share; returns its old value."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        pointer = builder.inttoptr(values[0], values[1].type.as_pointer())
        return builder.atomic_rmw("add", pointer, values[1], "monotonic")

    return types.int64(types.int64, types.int64), lower
