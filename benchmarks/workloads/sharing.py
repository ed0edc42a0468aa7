"""Users on a common channel, and queues in continuous time, beside Storm from a PRISM program."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import structmdp as sm
from benchmarks import peers
from benchmarks.case import OURS, Case, Clock, Goal

STAYS = (0.7, 0.9)  # the chance that the channel stays bad, or good


class Users(NamedTuple):
    success: list[tuple[float, float]]  # on the bad channel, and on the good
    ages: int

    def model(self) -> sm.Coupled:
        channel = sm.Shared(
            1, lambda good, used: [(STAYS[good], good), (1 - STAYS[good], 1 - good)]
        )

        def user(weight: int, success: tuple[float, float]) -> sm.MDP:
            def step(age: int, action: str, good: int) -> Any:
                delivered = success[good] * (action == "send")
                yield delivered, 1, weight * age
                yield 1 - delivered, min(age + 1, self.ages), weight * age

            return sm.build(1, ["wait", "send"], step, given=channel)

        arms = [user(k + 1, own) for k, own in enumerate(self.success)]
        return sm.Coupled(arms, [sm.Budget(["send"], 1)])

    def program(self) -> str:
        senders = range(len(self.success) + 1)  # the last is nobody
        lines = ["mdp", "module channel", "good : [0..1] init 1;"]
        for good, stay in enumerate(STAYS):
            move = f"{stay}:true + (1-{stay}):(good'={1 - good})"
            lines += [f"[a{j}] good={good} -> {move};" for j in senders]
        for k, (bad, good) in enumerate(self.success):
            older, p = f"(s{k}'=min(s{k}+1,{self.ages}))", f"(good=1?{good}:{bad})"
            lines += ["endmodule", f"module user{k}", f"s{k} : [1..{self.ages}] init 1;"]
            sent = f"{p}:(s{k}'=1) + (1-{p}):{older}"
            lines += [f"[a{j}] true -> {sent if j == k else older};" for j in senders]
        cost = " + ".join(f"{k + 1}*s{k}" for k in range(len(self.success)))
        return "\n".join([*lines, "endmodule", "rewards", f"true : {cost};", "endrewards"])


class Queues(NamedTuple):
    """One server for several classes of impatient customers; or a router to several servers."""

    service: list[float]
    places: int
    routed: bool
    load: float = 0.8

    @property
    def arrival(self) -> float:
        rates = self.service
        return self.load * (sum(rates) if self.routed else 1 / sum(1 / rate for rate in rates))

    def rates(self, k: int, chosen: bool) -> tuple[float, float, float]:
        """Of arrivals, of service, and of each customer's leaving."""
        if self.routed:
            return self.arrival * chosen, self.service[k], 0
        return self.arrival, self.service[k] * chosen, 0.02 * (k + 1)

    def model(self) -> sm.Coupled:
        def queue(k: int) -> sm.ContinuousTime:
            def events(n: int, action: str) -> Any:
                arrival, service, patience = self.rates(k, action == "on")
                yield arrival, min(n + 1, self.places - 1), 0
                yield service + patience * n, max(n - 1, 0), 0

            return sm.ContinuousTime(0, ["off", "on"], events, lambda n, action: (2 + k % 2) * n)

        queues = map(queue, range(len(self.service)))
        return sm.Coupled(queues, [sm.Budget(["on"], exactly=1)])

    def program(self) -> str:
        """Uniformised at the least rate that will do."""
        each, top = range(len(self.service)), self.places - 1
        every = [[self.rates(k, k == j) for k in each] for j in each]
        rate = 1.001 * max(sum(a + s + top * p for a, s, p in rates) for rates in every)
        lines = ["mdp", "module queues", *(f"n{k} : [0..{top}] init 0;" for k in each)]
        for rates in every:
            moves = {}
            for k, (arrival, service, patience) in enumerate(rates):
                moves[f"(n{k}'=min(n{k}+1,{top}))"] = f"{arrival / rate!r}"
                moves[f"(n{k}'=max(n{k}-1,0))"] = f"({service / rate!r}+{patience / rate!r}*n{k})"
            updates = [f"{p}:{move}" for move, p in moves.items() if p != "0.0"]
            lines += [f"[] true -> {' + '.join(updates)} + (1-{'-'.join(moves.values())}):true;"]
        cost = " + ".join(f"{2 + k % 2}*n{k}" for k in each)
        return "\n".join([*lines, "endmodule", "rewards", f"true : {cost};", "endrewards"])


def users(count: int, warm_up: bool) -> Users:
    return Users([(0.2 + k / 20, 0.9 - k / 25) for k in range(3 if warm_up else count)], 12)


def queues(count: int, routed: bool, warm_up: bool) -> Queues:
    return Queues(
        [2 + k / 2 for k in range(3 if warm_up else count)], 10 if warm_up else 20, routed
    )


def ours(system: Users | Queues, clock: Clock) -> float:
    model = system.model()
    clock.built()
    solution = sm.solve(model, tol=peers.TOL)
    clock.notes["iterations"] = solution.iterations
    return solution.gain if solution.converged else float("nan")


def storm(system: Users | Queues, clock: Clock) -> float:
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.nm").write_text(system.program())
        model = stormpy.build_model(stormpy.parse_prism_program(f"{folder}/model.nm"))
    clock.built()
    return peers.storm_answer(model, None, sound=False)


_SYSTEMS = {  # with the largest size, and the largest that Storm finishes within the caps
    "{} users on one channel": (users, 6, 6),
    "{} impatient classes, one server": (lambda n, warm_up: queues(n, False, warm_up), 5, 4),
    "routing to {} queues": (lambda n, warm_up: queues(n, True, warm_up), 5, 5),
}
_BOTH = {OURS: ours, "Storm, from PRISM": storm}

_AHEAD, _SMALL = Goal("total", "ratio", 20), Goal("peak", "at most", 1000)

CASES = [
    Case(
        name.format(count),
        partial(make, count),
        _BOTH,
        [_AHEAD] * (count == finished) + [_SMALL] * (count == most),
        tol=2e-6,
        seconds=400,
        headline=count == 6,
    )
    for name, (make, most, finished) in _SYSTEMS.items()
    for count in (most - 1, most)
]
