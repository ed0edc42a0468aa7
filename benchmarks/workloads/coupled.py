"""`costly-channels` with 3 to 12 users, and `packet-sizes`, from their parameters."""

import itertools
import tempfile
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import structmdp as sm
from benchmarks import peers
from benchmarks.case import OURS, Case, Clock, Goal

GAINS = {3: 18.079051, 4: 26.719798, 5: 36.402621, 6: 47.240596}


def users(count: int, warm_up: bool, alike: bool = False) -> dict[str, Any]:
    count = (6 if alike else 3) if warm_up else count
    holding = [[(1 if alike else n + 1) * s**1.5 / 4 for s in range(1, 11)] for n in range(count)]
    return {"holding": holding, "success": [0.75, 0.85], "channel_cost": [12, 15]}


def other_users(warm_up: bool) -> dict[str, Any]:
    holding = np.sort(np.random.default_rng(1).uniform(0, 20, (3 if warm_up else 5, 9))).tolist()
    return {"holding": holding, "success": [0.7, 0.8, 0.9], "channel_cost": [4, 7, 11]}


def devices(warm_up: bool) -> dict[str, Any]:
    cap = 3 if warm_up else 10
    return {"success": [0.7, 0.8], "device_age_cap": cap, "receiver_age_cap": cap}


def identical_arms(warm_up: bool) -> dict[str, Any]:
    rng = np.random.default_rng(3)
    moves, costs = rng.dirichlet(np.ones(3), (2, 3)), rng.random((3, 2))
    return {"moves": moves, "costs": costs, "arms": 30 if warm_up else 100}


def on_counts(params: Any, clock: Clock) -> float:
    arm, n = sm.from_arrays(list(params["moves"]), params["costs"]), params["arms"]
    model = sm.Coupled([arm] * n, [sm.Budget([1], exactly=2 * n // 5)])
    clock.built()
    solution = sm.solve(model)
    return solution.gain if solution.converged else np.nan


def ours(params: Any, clock: Clock, name: str = "costly-channels", tol: float = peers.TOL) -> float:
    model = sm.builtin(name)(**params)
    clock.built()
    solution = sm.solve(model, tol=tol)
    clock.notes["iterations"] = solution.iterations
    return solution.gain if solution.converged else np.nan


def _schedules(params: Any) -> list[tuple[int, ...]]:
    """Each user's channel from 1, or 0."""
    channels = range(len(params["success"]) + 1)
    every = itertools.product(channels, repeat=len(params["holding"]))
    return [a for a in every if all(a.count(m) <= 1 for m in channels[1:])]


def prism_program(params: Any) -> str:
    schedules, lines = _schedules(params), ["mdp"]
    for n, h in enumerate(params["holding"]):
        older = f"(s{n}'=min(s{n}+1,{len(h)}))"
        moves = [older] + [f"{p}:(s{n}'=1) + (1-{p}):{older}" for p in params["success"]]
        lines += [f"module user{n}", f"s{n} : [1..{len(h)}] init 1;"]
        lines += [f"[a{k}] true -> {moves[a[n]]};" for k, a in enumerate(schedules)]
        lines += ["endmodule"]
    lines += ["rewards"]
    for n, h in enumerate(params["holding"]):
        lines += [f"s{n}={s + 1} : {cost!r};" for s, cost in enumerate(h)]
    prices = [0, *params["channel_cost"]]
    lines += [f"[a{k}] true : {sum(prices[m] for m in a)};" for k, a in enumerate(schedules)]
    return "\n".join([*lines, "endrewards"])


def storm_from_prism(params: Any, clock: Clock) -> float:
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.nm").write_text(prism_program(params))
        model = stormpy.build_model(stormpy.parse_prism_program(f"{folder}/model.nm"))
    clock.built()
    return peers.storm_answer(model, None, sound=False)


def joint_problem(params: Any) -> peers.Problem:
    """The joint matrix by Kronecker products, as a peer's user would make it."""
    ages, schedules = len(params["holding"][0]), _schedules(params)
    older = sp.csr_array(np.eye(ages)[np.minimum(np.arange(ages) + 1, ages - 1)])
    fresh = sp.csr_array(np.eye(ages)[np.zeros(ages, dtype=int)])
    moves = [older] + [p * fresh + (1 - p) * older for p in params["success"]]
    blocks = [reduce(partial(sp.kron, format="csr"), [moves[m] for m in a]) for a in schedules]
    holding = reduce(np.add.outer, params["holding"]).ravel()
    prices = np.array([0, *params["channel_cost"]])[np.array(schedules)].sum(axis=1)
    by_state = np.arange(len(blocks) * len(holding)).reshape(len(blocks), -1).T.ravel()
    return peers.Problem(sp.vstack(blocks, format="csr")[by_state], holding[:, None] + prices)


def flat_devices(params: Any) -> peers.Problem:
    flat = sm.builtin("packet-sizes")(**params).flatten()
    return peers.Problem(flat.transitions, flat.cost.reshape(flat.n_states, -1))


def _on(make: Any, peer: Any) -> Any:
    return lambda params, clock: peer(make(params), clock)


_ON_ARRAYS = {
    "Storm, from arrays": peers.storm,
    "mdpsolver, mpi": peers.mdpsolver,
    "mdpsolver, vi": partial(peers.mdpsolver, algorithm="vi"),
}
_ALL = {
    OURS: ours,
    "Storm, from PRISM": storm_from_prism,
    **{name: _on(joint_problem, peer) for name, peer in _ON_ARRAYS.items()},
}
_RATIOS = [Goal("total", "ratio", 100), Goal("solve", "ratio", 30), Goal("memory", "ratio", 20)]
_TOOLBOX = {"pymdptoolbox": _on(joint_problem, peers.pymdptoolbox)}

CASES = [
    Case("coupled, N = 3", partial(users, 3), _ALL | _TOOLBOX, answer=GAINS[3]),
    Case("coupled, N = 4", partial(users, 4), _ALL, answer=GAINS[4]),
    Case(
        "five users on two channels, 100,000 states",
        partial(users, 5),
        _ALL | _TOOLBOX,
        _RATIOS,
        GAINS[5],
        seconds=60,
        headline=True,
    ),
    Case("coupled, 5 other users on 3 channels", other_users, _ALL, _RATIOS, tol=2e-6, seconds=60),
    Case(
        "packet-sizes, 234,256 states",
        devices,
        {OURS: partial(ours, name="packet-sizes")}
        | {name: _on(flat_devices, peer) for name, peer in _ON_ARRAYS.items()},
        [Goal("solve", "ratio", 15), _RATIOS[2]],
        headline=True,
        tol=2e-6,
        seconds=60,
    ),
    Case("coupled, N = 6", partial(users, 6), {OURS: ours}, answer=GAINS[6]),
    Case(
        "coupled, N = 7, two threads beside one",
        partial(users, 7),
        {OURS: ours, "one thread": ours},
        [Goal("peak", "at most", 1500), Goal("solve", "ratio", 1.7)],
        tol=0,
        threads={OURS: 2, "one thread": 1},
    ),
    Case(
        "eight users, 100 million states, to 1e-4",
        partial(users, 8),
        {OURS: partial(ours, tol=1e-4)},
        [Goal("peak", "at most", 6000)],
        seconds=900,
        headline=True,
    ),
    Case("coupled, 12 identical users", partial(users, 12, alike=True), {OURS: ours}),
    Case(
        "100 identical arms of three states",
        identical_arms,
        {OURS: on_counts},
        [Goal("total", "at most", 30)],
    ),
]
