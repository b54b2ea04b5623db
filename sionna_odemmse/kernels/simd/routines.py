"""The compilation of the functions inside a kernel."""

import uuid
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba import types
from numba.core import codegen, compiler

# Numba's passes for closures, arrays and variables that change their type, which no routine has.
_NEEDLESS_PASSES = ("InlineClosureLikes", "NopythonRewrites", "ReconstructSSA", "InlineOverloads")


class _Unfinished(codegen.JITCodeLibrary):
    """The code of a function that is only ever linked into another.

    Numba would optimise it and emit machine code, and do both again for each of its callers. That
    is left to the whole program here, which shortens the wait at a first call. If a later Numba no
    longer calls these methods, compiling is only slower.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, binding.Linkage.linkonce_odr),
            (self._final_module, binding.Linkage.available_externally),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class _Compiler(compiler.Compiler):
    """Numba's compiler, without the passes and the optimising that a routine does not need."""

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [x for x in pipeline.passes if x[0].__name__ not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        # A symbol is unique only within the process that compiled it. Of two cached kernels that
        # had the same one, the second to be loaded would call the first one's routine.
        function.__qualname__ = f"{function.__name__}_{uuid.uuid4().hex}"
        self.state.library = _Unfinished(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def routine(function: Callable[..., Any]) -> Any:
    """The decorator of every function inside a kernel, which Python cannot call.

    A routine may not allocate, raise, define a closure, or change the type of a variable.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _Compiler}
    compiled = numba.njit(_nrt=False, error_model="numpy", **options)(function)
    # Numba would compile it again for every constant argument.
    template = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: template(
        [*map(types.unliteral, kinds)], named
    )
    return compiled
