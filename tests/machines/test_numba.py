"""The private parts of numba that `runtime.numba_compiler` and `runtime.jit` rest on.

Run these and the kernel cache's tests on a new release, before raising the bound in pyproject.toml.
"""

import inspect
import pkgutil
from operator import attrgetter

import numba
import numpy as np
import pytest
from numba.core import caching, codegen, compiler, cpu, registry

from mdp_core.runtime.jit import ALLOCATION, COMPILED, NO_ALLOCATION

RELIED_ON = {
    "codegen:JITCodeLibrary._optimize_functions": 2,
    "codegen:JITCodeLibrary._optimize_final_module": 1,
    "codegen:JITCodeLibrary._finalize_final_module": 1,
    "codegen:JITCodeLibrary._ensure_finalized": 1,
    "codegen:JITCodeLibrary.get_pointer_to_function": 2,
    "codegen:JITCodeLibrary.enable_object_caching": 1,
    "codegen:JITCPUCodegen.set_env": 3,
    "compiler:Compiler.compile_extra": 2,
    "compiler:Flags.values": 1,
    "registry:CPUDispatcher.get_call_template": 3,
    "caching:FunctionCache.load_overload": 3,
    "caching:FunctionCache._load_overload": 3,
    "caching:FunctionCache.save_overload": 3,
    "runtime:rtsys.initialize": 1,
    "serialize:dumps": 1,
    "registry:CPUDispatcher": 4,
}


@pytest.mark.parametrize(("name", "arguments"), RELIED_ON.items())
def test_what_is_called_or_overridden_is_still_there(name, arguments):
    found = pkgutil.resolve_name(f"numba.core.{name}")

    assert len(inspect.signature(found).parameters) == arguments


def plain(x):
    return np.zeros(x)


@pytest.mark.skipif(not COMPILED, reason="numba makes none of these")
def test_what_is_read_or_replaced_is_still_there():
    kernel, cache = numba.njit(plain), caching.FunctionCache(plain)
    engine = registry.cpu_target.target_context.codegen()
    library = codegen.JITCodeLibrary(engine, "library")

    for owner, names in [
        (kernel, "_cache _numba_type_ targetoptions"),
        (cache, "_cache_file cache_path _impl.filename_base _impl.locator.get_source_stamp"),
        (cache._cache_file, "load save flush"),
        (library, "_finalized _codegen._data_layout codegen"),
        (compiler.Flags(), "_values"),
        (cpu.CPUTargetOptions, "_nrt no_cfunc_wrapper no_cpython_wrapper"),
    ]:
        attrgetter(*names.split())(owner)  # raises, with the name that has gone
    assert len(cache._index_key((), engine)) == 3
    assert pkgutil.resolve_name("numba.cpython.hashing")


@pytest.mark.skipif(not COMPILED, reason="plain Python allocates freely")
def test_the_option_that_stops_reference_counting_still_has_its_effect():
    assert len(numba.njit(plain, **ALLOCATION)(3)) == 3
    with pytest.raises(numba.NumbaError):
        numba.njit(plain, **NO_ALLOCATION)(3)
