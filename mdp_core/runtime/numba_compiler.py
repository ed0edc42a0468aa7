"""numba's compiler, without the work that it does twice. With `jit`, all that relies on its
private parts.

numba optimises every function, wraps it for Python and for C and makes its machine code, and then
does all that again inside each caller. Here a kernel that another calls is a *part*: it is only
typed and lowered, and the kernel that Python calls is optimised once, with all its parts.
"""

import gc
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import codegen, compiler
from numba.core.registry import CPUDispatcher


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: ir.Module) -> None:
        """The passes on the whole module do the same."""
        module.data_layout = self._codegen._data_layout


class _NoEngine:
    """A part has no machine code of its own, in which to set its environment."""

    def __init__(self, real: codegen.JITCPUCodegen):
        self._real = real

    def __getattr__(self, name: str) -> object:
        return getattr(self._real, name)

    def set_env(self, name: str, environment: object) -> None:
        pass


class _PolishedLibrary(codegen.JITCodeLibrary):
    """A part that is optimised by itself too. The indices' short loops run 15% faster for it."""

    @property
    def codegen(self) -> _NoEngine:
        return _NoEngine(self._codegen)

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _PartLibrary(_Library, _PolishedLibrary):
    def _optimize_final_module(self) -> None:
        pass


class _Flags(compiler.Flags):
    """Flags are compared for every candidate overload, which takes a sixth of numba's time."""

    _defaults = compiler.Flags().values()

    def values(self) -> dict[str, object]:
        return self._defaults | self._values


class _Pipeline(compiler.Compiler):
    library: Any = _Library

    def compile_extra(self, function: Callable[..., object]) -> compiler.CompileResult:
        self.state.flags = _Flags(self.state.flags)
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # nearly all that the compiler makes lives until it ends
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _PartPipeline(_Pipeline):
    library = _PartLibrary


class _PolishedPipeline(_Pipeline):
    library = _PolishedLibrary


class _InnerKernel(CPUDispatcher):
    def get_call_template(
        self, args: Sequence[types.Type], kws: Mapping[str, types.Type]
    ) -> object:
        """A constant argument makes no version of its own: LLVM folds it where that pays."""
        plain = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), plain)


def _made(
    kind: type[CPUDispatcher],
    function: Callable[..., object],
    options: dict[str, object],
    pipeline: type[_Pipeline] = _Pipeline,
) -> CPUDispatcher:
    options = {"nopython": True, "no_cfunc_wrapper": True, **options}
    return kind(function, {}, options, pipeline_class=pipeline)


def part(
    function: Callable[..., object], options: dict[str, object], *, polished: bool = False
) -> CPUDispatcher:
    pipeline = _PolishedPipeline if polished else _PartPipeline
    return _made(_InnerKernel, function, options | {"no_cpython_wrapper": True}, pipeline)


class Kernel(CPUDispatcher):
    of = classmethod(_made)

    @cached_property
    def _part(self) -> CPUDispatcher:
        return part(self.py_func, self.targetoptions)

    @property
    def _numba_type_(self) -> types.Dispatcher:
        """What compiled code sees in this kernel's place."""
        return types.Dispatcher(self._part)
