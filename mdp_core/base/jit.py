"""How kernels are compiled and cached. All that relies on numba's private parts is here.

numba's own cache keeps an index of numbered files for each function. Two processes that compile
different signatures take the same number, and one signature then loads the other's machine code.
Here each signature has one file, named after it, replaced whole and checked before use. A cache
that cannot be read or written only costs the time to compile.
"""

import contextlib
import hashlib
import inspect
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize
from numba.extending import register_jitable as register_jitable

from mdp_core.base.atomic import atomic_write
from mdp_core.base.machine import usable_cores

COMPILED = not numba.config.DISABLE_JIT  # with NUMBA_DISABLE_JIT=1, kernels run as plain Python

# For kernels that allocate nothing: counting references to their arrays would outweigh the work.
NO_ALLOCATION: dict[str, Any] = {"_nrt": False}
# A kernel inherits the above from its caller, unless it says that it allocates.
ALLOCATION: dict[str, Any] = {"_nrt": True}

_DIGEST_BYTES = hashlib.sha256().digest_size


def njit(function: Callable[..., Any] | None = None, /, wraps: bool = False, **options: Any) -> Any:
    """numba's `njit`, always cached on disk where that can be done.

    `wraps` says that integers are meant to overflow, of which plain Python would warn.
    """
    options.pop("cache", None)

    def compiled(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(**options)(function)
        if COMPILED:
            with contextlib.suppress(RuntimeError, OSError):  # no folder can be written
                kernel._cache = _Cache(function)
            return kernel
        plain: Any = np.errstate(over="ignore")(function) if wraps else function
        plain.py_func = function  # as on a compiled kernel, for callers that pass it fractions
        return plain

    return compiled if function is None else compiled(function)


def thread_count() -> int:
    """As numba is told: by NUMBA_NUM_THREADS or `numba.set_num_threads`."""
    if getattr(numba.np.ufunc.parallel, "_is_initialized", True):
        return min(int(numba.get_num_threads()), most_threads())
    return most_threads()  # asking would start numba's own threads


def most_threads() -> int:
    """The most that `thread_count` can be."""
    most = int(numba.config.NUMBA_NUM_THREADS)
    # numba's own default knows nothing of a quota of processor time.
    return most if "NUMBA_NUM_THREADS" in os.environ else min(most, usable_cores())


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]):
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(stem, stamp, _imported_code(function))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):  # whatever is wrong with the file, compiling mends it
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, a quota, a folder that has gone
            super().save_overload(sig, data)


def _imported_code(function: Callable[..., Any]) -> bytes:
    """A digest of each file from which the kernel's module has imported kernels or intrinsics.

    Their code is compiled into the kernel, and an upgrade may change them and leave its own file.
    """
    files = {
        inspect.getfile(value.__wrapped__)
        for value in function.__globals__.values()
        if type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__")
    }
    files.discard(inspect.getfile(function))
    return b"".join(hashlib.sha256(Path(file).read_bytes()).digest() for file in sorted(files))


class _Files:
    """One kernel's machine code: a file for each signature and processor, led by its digest."""

    def __init__(self, stem: Path, source_stamp: Any, imported_code: bytes):
        self._stem = stem
        # The digest covers these too, so that a stale file is never unpickled.
        options = NO_ALLOCATION, ALLOCATION
        self._origin = repr((numba.__version__, source_stamp, options)).encode() + imported_code

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest != self._digest(body):
            return None
        saved_key, code = pickle.loads(body)
        return code if saved_key == key else None  # two types can print alike

    def save(self, key: Any, code: Any) -> None:
        body = serialize.dumps((key, code))
        with atomic_write(self._path(key), "wb") as file:
            file.write(self._digest(body) + body)

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)

    def _digest(self, body: bytes) -> bytes:
        return hashlib.sha256(self._origin + body).digest()

    def _path(self, key: Any) -> Path:
        signature, processor, _bytecode = key  # so an edited kernel replaces its old file
        name = hashlib.sha256(f"{signature}{processor}".encode()).hexdigest()[:16]
        return Path(f"{self._stem}.{name}.nbc")
