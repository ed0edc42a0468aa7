"""Controlled exponential queues. Every parameter is a rate, and gains are per unit of time."""

from collections.abc import Sequence
from typing import NamedTuple

from mdp_core.base.errors import InputError
from mdp_core.model import MDP, Number, Outcomes, family
from mdp_core.model.time import ContinuousTime
from mdp_models.parameters import NUMBER, RATE, require, require_each, require_one_each, whole


class Queue(NamedTuple):
    jobs: int


class TwoQueues(NamedTuple):
    first: int
    second: int


class TwoServers(NamedTuple):
    jobs: int  # waiting, or with the fast server
    slow_busy: int


@family(caps={"jobs": "cap"})
def admission(
    arrival: Number = 0.9,
    service: Number = 1,
    reward: Number = 20,
    holding: Number = 1,
    cap: int = 30,
) -> MDP:
    """M/M/1: each job admitted earns `reward`, and costs `holding` while it stays."""
    require(RATE, arrival=arrival, service=service)
    require(NUMBER, reward=reward, holding=holding)
    require(whole(0), cap=cap)

    def events(s: Queue, action: str) -> Outcomes[Queue]:
        if action == "admit":
            yield arrival, Queue(s.jobs + 1), reward
        if s.jobs:
            yield service, Queue(s.jobs - 1), 0

    def actions(s: Queue) -> list[str]:
        return ["admit", "reject"] if s.jobs < cap else ["reject"]

    queue = ContinuousTime(Queue(0), actions, events, lambda s, _: -holding * s.jobs, rewards=True)
    return queue.uniformise()


@family(caps={"jobs": "cap"})
def service_rate(
    arrival: Number = 1,
    rates: Sequence[Number] = (1, 2, 3),
    effort: Sequence[Number] = (0, 4, 12),
    holding: Number = 1,
    cap: int = 60,
) -> MDP:
    """M/M/1: action k serves at `rates[k]` and costs `effort[k]` per unit of time."""
    require(RATE, arrival=arrival)
    require_each(RATE, rates=rates)
    require_each(NUMBER, effort=effort)
    require_one_each("speed", rates=rates, effort=effort)
    require(NUMBER, holding=holding)
    require(whole(0), cap=cap)

    def events(s: Queue, speed: int) -> Outcomes[Queue]:
        yield arrival, Queue(min(s.jobs + 1, cap)), 0
        yield rates[speed], Queue(max(s.jobs - 1, 0)), 0

    def cost_rate(s: Queue, speed: int) -> dict[str, Number]:
        return {"holding": holding * s.jobs, "effort": effort[speed]}

    return ContinuousTime(Queue(0), range(len(rates)), events, cost_rate).uniformise()


@family(caps={"first": "cap", "second": "cap"})
def routing(arrival: Number = 1.5, service: Sequence[Number] = (2, 1), cap: int = 20) -> MDP:
    """Each arrival joins one of two queues, and is lost only if both are full."""
    require(RATE, arrival=arrival)
    require_each(RATE, service=service)
    require(whole(0), cap=cap)
    if len(service) != 2:
        raise InputError(f"service needs two rates, and has {len(service)}.")

    def events(s: TwoQueues, queue: str) -> Outcomes[TwoQueues]:
        yield arrival, s._replace(**{queue: min(getattr(s, queue) + 1, cap)}), 0
        yield service[0], TwoQueues(max(s.first - 1, 0), s.second), 0
        yield service[1], TwoQueues(s.first, max(s.second - 1, 0)), 0

    def actions(s: TwoQueues) -> list[str]:
        return [queue for queue, jobs in s._asdict().items() if jobs < cap] or ["first"]

    return ContinuousTime(TwoQueues(0, 0), actions, events, lambda s, _: sum(s)).uniformise()


@family(caps={"jobs": "cap"})
def slow_server(arrival: Number = 0.6, fast: Number = 1, slow: Number = 0.15, cap: int = 50) -> MDP:
    """One queue and two servers. A job given to the slow server stays with it."""
    require(RATE, arrival=arrival, fast=fast, slow=slow)
    require(whole(0), cap=cap)

    def events(s: TwoServers, action: str) -> Outcomes[TwoServers]:
        jobs, busy = (s.jobs - 1, 1) if action == "use slow" else s
        yield arrival, TwoServers(min(jobs + 1, cap), busy), 0
        yield fast, TwoServers(max(jobs - 1, 0), busy), 0
        yield slow * busy, TwoServers(jobs, 0), 0

    def actions(s: TwoServers) -> list[str]:
        return ["hold", "use slow"] if s.jobs > 1 and not s.slow_busy else ["hold"]

    return ContinuousTime(TwoServers(0, 0), actions, events, lambda s, _: sum(s)).uniformise()
