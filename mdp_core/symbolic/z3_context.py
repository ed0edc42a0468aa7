"""The z3 context that the tracer and the search share. It serves one thread at a time."""

import math
import threading

import z3

from mdp_core.runtime.deadline import seconds_left

CONTEXT, LOCK = z3.Context(), threading.RLock()
z3.Z3_enable_concurrent_dec_ref(CONTEXT.ref())  # garbage is collected in any thread, with no lock


def limited(solver: z3.Solver, seconds: float, *, kept: bool = False) -> z3.Solver:
    """With so long for each question; less near the time limit, unless the solver is `kept`."""
    seconds = seconds if kept else min(seconds, max(seconds_left(), 0))
    # z3's own handler would swallow Ctrl-C.
    solver.set(timeout=math.ceil(1000 * seconds) + 1, ctrl_c=False)
    return solver
