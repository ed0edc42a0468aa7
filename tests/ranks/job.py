"""What the tests run under mpiexec: `job.py NAME ARGUMENT ...`."""

import json
import os
import pickle
import signal
import sys
import warnings

import numpy as np

import structmdp as sm
from samples import random_graph
from structmdp.cli import main
from systems import system


def ages(users=5, level=0):
    holding = [[level + (n + 1) * s**1.5 / 4 for s in range(1, 9)] for n in range(users)]
    return sm.builtin("costly-channels")(holding=holding)


def graph():
    return sm.from_arrays(*random_graph(np.random.default_rng(0), 9000), rewards=True)


def two_wells():
    p = np.zeros((200, 1, 200))
    p[np.arange(200), 0, np.arange(200) % 2] = 1
    return sm.from_arrays(p, np.arange(200.0)[:, None])


MODELS = {
    "waves": (ages, {}),
    "a level, discounted": (lambda: ages(4, 1e7), {"discount": 0.9}),
    "axes": (lambda: system("exactly", 0, (4, 6, 7, 8), flat=False), {}),
    "battery": (lambda: system("battery", 0, (9, 7, 8), flat=False), {}),
    "clock": (lambda: system("routing", 2, (6, 5, 12, 12), flat=False), {"discount_rate": 0.3}),
    "joint rows": (lambda: system("weights", 0, (8, 9), flat=False), {}),
    "rows": (graph, {}),
    "multichain": (two_wells, {}),
    "tiny": (lambda: system("weights", 0, (2,), flat=False), {}),
}


def some_states(model):
    return np.random.default_rng(0).integers(model.n_states, size=40)


def answers(ranks, names):
    found = {}
    for name in names:
        make, criterion = MODELS[name]
        model, seen = make(), []
        result = sm.solve(model, mpi=ranks, progress=seen.append, check_caps=False, **criterion)
        if ranks.rank == 0:  # and the others do not ask
            at = some_states(model)
            found[name] = {
                "numbers": [result.answer, result.lower, result.upper, result.iterations],
                "converged": result.converged,
                "method": result.method,
                "reports": len(seen),
                "held": len(getattr(result.h, "own", result.h)) / model.n_states,
                "policy": [str(result.policy[model.states[s]]) for s in at],
                "q": result.q(at).min(axis=1).tolist(),
                "values": result.to_frame(at).filter(like="value").iloc[:, 0].tolist(),
                "span": float(result.h.max() - (1 * result.h).min()),
                "restarted": name != "rows" or sm.solve(model, start=result).converged,
                "travels": pickle.loads(pickle.dumps(result)).answer == result.answer,
            }
    return found


def stopped(ranks, path, how):
    """The last rank dies, fails or is interrupted at the second backup."""

    def progress(now):
        if now.iteration == 2 and ranks.rank == ranks.size - 1:
            os.kill(os.getpid(), getattr(signal, how)) if how != "error" else 1 / 0

    with warnings.catch_warnings(action="ignore"):
        result = sm.solve_with_checkpoint(ages(), path, every=0, progress=progress, mpi=True)
    return result.stop.name


def resumed(path):
    widths = []
    report = lambda now: widths.append(now.upper - now.lower)  # noqa: E731
    result = sm.solve_with_checkpoint(ages(), path, progress=report, mpi=True, check_caps=False)
    return result.gain, widths[0]


def unlike(rank):
    try:
        sm.solve(ages(level=rank), mpi=True)
    except sm.InputError as error:
        return str(error)


def kept(ranks):
    """More solutions than MPI may keep windows for: the values of each, and the windows open."""
    from mdp_core.solvers.mpi import ranks as module

    module._MOST_WINDOWS, model = 4, ages(4)
    options = {"mpi": ranks.Dup(), "check_caps": False}
    solutions = [sm.solve(model, discount=k / 10, **options) for k in range(1, 7)]
    values = [float(solution.state_values[-1]) for solution in solutions]
    ranks.Barrier()
    return values, len(module._ALL[-1]._windows)


def alone(ranks, how):
    """The last rank fails where the others cannot know it, and they go on to a solve."""
    model, is_last = ages(4), ranks.rank == ranks.size - 1

    def progress(_):
        if is_last:
            raise sm.InputError("gives up")

    if how == "exit":
        sm.solve(model, mpi=True, check_caps=False)
    if is_last and how != "progress":
        raise (SystemExit if how == "exit" else RuntimeError)("gives up")
    try:
        return sm.solve(model, mpi=True, progress=progress, check_caps=False).stop.name
    except sm.InputError:
        sys.exit(0)


def everything(ranks, checkpoint, interrupted):
    """In one job, since each takes seconds to start. Rank 0 prints the findings."""
    apart = answers(ranks.Split(ranks.rank), [*MODELS][ranks.rank :: ranks.size])
    found = {
        "three": answers(ranks, MODELS),
        "one": {name: own for part in ranks.allgather(apart) for name, own in part.items()},
        "resumed": resumed(checkpoint),
        "interrupted": stopped(ranks, interrupted, "SIGINT"),
        "unlike": unlike(ranks.rank),
        "kept": kept(ranks),
    }
    if ranks.rank == 0:
        print(json.dumps(found), flush=True)
    main(["solve", "inventory", "--mpi", "--set", "cap=-1"])


if __name__ == "__main__":
    from mpi4py import MPI

    print(globals()[sys.argv[1]](MPI.COMM_WORLD, *sys.argv[2:]))
