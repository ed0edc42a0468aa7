"""How kernels are made and cached.

numba's own cache keeps an index of numbered files for each function. Two processes that compile
different signatures take the same number, and one signature then loads the other's machine code.
Here each signature has one file, named after it, replaced whole and checked before use. A cache
that cannot be read or written only costs the time to compile.
"""

import contextlib
import hashlib
import importlib
import inspect
import logging
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.machine import usable_cores
from mdp_core.runtime.numba_compiler import Kernel, part

COMPILED = not numba.config.DISABLE_JIT  # with NUMBA_DISABLE_JIT=1, kernels run as plain Python

# For kernels that allocate nothing: counting references to their arrays would outweigh the work.
NO_ALLOCATION: dict[str, Any] = {"_nrt": False}
# A kernel inherits the above from its caller, unless it says that it allocates.
ALLOCATION: dict[str, Any] = {"_nrt": True}

_Key = tuple[object, object, object]  # a signature, a processor, a digest of the bytecode
_sharers = 1
_DIGEST_BYTES = hashlib.sha256().digest_size


def njit(
    function: Callable[..., Any] | None = None, /, wraps: bool = False, **options: object
) -> Any:
    """numba's `njit`, always cached on disk where that can be done.

    `wraps` says that integers are meant to overflow, of which plain Python would warn.
    """
    options.pop("cache", None)

    def compiled(function: Callable[..., Any]) -> Any:
        if COMPILED:
            kernel = Kernel.of(function, options)
            with contextlib.suppress(RuntimeError, OSError):  # no folder can be written
                kernel._cache = _Cache(function)
            return kernel
        plain: Any = np.errstate(over="ignore")(function) if wraps else function
        plain.py_func = function  # as on a compiled kernel, for callers that pass it fractions
        return plain

    return compiled if function is None else compiled(function)


def jitable(**options: object) -> Callable[[Any], Any]:
    """For a function that stays plain Python, on fractions too, and that kernels may call."""

    def marked(function: Any) -> Any:
        if COMPILED:
            function._part = part(function, options, polished=True)  # its type holds it weakly
            function._numba_type_ = numba.types.Dispatcher(function._part)
        return function

    return marked


def thread_count() -> int:
    """As numba is told: by NUMBA_NUM_THREADS or `numba.set_num_threads`."""
    try:
        numba.threading_layer()
    except ValueError:  # numba's own threads have not started, and asking would start them
        return most_threads()
    return min(int(numba.get_num_threads()), most_threads())


def most_threads() -> int:
    """The most that `thread_count` can be."""
    most = int(numba.config.NUMBA_NUM_THREADS)
    # numba's own default knows nothing of a quota of processor time.
    return most if "NUMBA_NUM_THREADS" in os.environ else min(most, usable_cores() // _sharers or 1)


def share_cores(processes: int) -> None:
    """Say how many processes of one job run on this one's cores."""
    global _sharers
    _sharers = processes


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., object]):
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(stem, stamp, _imported_code(function))
        self._is_ours = function.__module__.startswith(("mdp_core.", "mdp_verify."))

    def load_overload(self, sig: object, target_context: BaseContext) -> CompileResult | None:
        if (found := self._loaded(sig, target_context)) is None:
            logging.getLogger("structmdp.compiling").info("Compiling, on first use only.")
        return found

    def _loaded(self, sig: object, target_context: BaseContext) -> CompileResult | None:
        with contextlib.suppress(Exception):  # whatever is wrong with the file, compiling mends it
            if not self._is_ours:  # it may link to symbols that only an extension's import defines
                return super().load_overload(sig, target_context)
            # numba would first import all that it can compile, which is a fifth of start-up.
            # Loading needs only the symbols that these two define.
            importlib.import_module("numba.cpython.hashing")
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, data: CompileResult) -> None:
        with contextlib.suppress(Exception):  # a full disk, a quota, a folder that has gone
            super().save_overload(sig, data)


def _imported_code(function: Callable[..., object]) -> bytes:
    """A digest of what is compiled into the kernel from other files, which an upgrade may change:
    its module's constants, and the file and constants of each module whose code it can reach."""
    digest, modules = hashlib.sha256(), {function.__module__: function}
    for own in (waiting := [function]):
        if own is not function:
            digest.update(Path(inspect.getfile(own)).read_bytes())
        for name, value in own.__globals__.items():
            if inspect.ismodule(value):  # as in `sizes.CHUNK`
                value = tuple(filter(_is_constant, map(vars(value).get, own.__code__.co_names)))
            if _is_constant(value) and not name.startswith("__"):
                text = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
                digest.update(name.encode() + text if text != b"()" else b"")
            elif (code := _compiled_in(value)) and code.__module__ not in modules:
                waiting.append(modules.setdefault(code.__module__, code))
    return digest.digest()


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | complex | str | np.generic | np.ndarray)


def _compiled_in(value: object) -> Callable[..., object] | None:
    """The Python function of a kernel, an intrinsic or a `jitable` helper; or else None."""
    if inspect.isfunction(value):
        return value if hasattr(value, "_numba_type_") else None
    is_numbas = isinstance(value, Kernel) or type(value).__module__.startswith("numba.")
    return getattr(value, "__wrapped__", None) if is_numbas else None


class _Files:
    """One kernel's machine code: a file for each signature and processor, led by its digest."""

    def __init__(self, stem: Path, source_stamp: object, imported_code: bytes):
        self._stem = stem
        # The digest covers these too, so that a stale file is never unpickled.
        options = NO_ALLOCATION, ALLOCATION
        self._origin = repr((numba.__version__, source_stamp, options)).encode() + imported_code

    def load(self, key: _Key) -> object:
        content = self._path(key).read_bytes()
        digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest != self._digest(body):
            return None
        saved_key, code = pickle.loads(body)
        return code if saved_key == key else None  # two types can print alike

    def save(self, key: _Key, code: object) -> None:
        body = serialize.dumps((key, code))
        with atomic_write(self._path(key), "wb") as file:
            file.write(self._digest(body) + body)

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)

    def _digest(self, body: bytes) -> bytes:
        return hashlib.sha256(self._origin + body).digest()

    def _path(self, key: _Key) -> Path:
        signature, processor, _bytecode = key  # so an edited kernel replaces its old file
        name = hashlib.sha256(f"{signature}{processor}".encode()).hexdigest()[:16]
        return Path(f"{self._stem}.{name}.nbc")
