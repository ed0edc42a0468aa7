"""For loops of your own that must run compiled, such as a simulation of a billion slots."""

from collections.abc import Callable
from typing import Any

from mdp_core.bandits.policies.selection import assign, highest
from mdp_core.runtime import jit

__all__ = ["assign", "highest", "njit"]


def njit(
    function: Callable[..., Any] | None = None, /, *, allocates: bool = True, **options: Any
) -> Any:
    """numba's `njit`, with a cache on disk that processes can share, and that may be read-only.

    A kernel that makes no array runs faster with `allocates=False`: no references are counted.
    """
    return jit.njit(function, **(jit.ALLOCATION if allocates else jit.NO_ALLOCATION), **options)
