"""The checks behind the claims about queues and sensors that share something."""

from collections.abc import Iterator, Sequence
from functools import partial

import structmdp
from structmdp import Number, whittle_indices
from structmdp.verify import Verdict, equal, monotone_value, policy_satisfies

from .sharing import abandonment, index_routing, shared_battery

solve = partial(structmdp.solve, check_caps=False)  # the checks examine the caps themselves
indices_of = partial(whittle_indices, check_caps=False)


def c_mu_theta_index(service: Number, patience: Number, holding: Number) -> Verdict:
    (queue,) = abandonment([1], [service], [patience], [holding], cap=60).components
    index = holding * service / patience
    return equal(indices_of(queue), lambda s: index * (s.jobs > 0), where=lambda s: s.jobs <= 10)


def _first_class_first(service: Sequence[Number], patience: Sequence[Number], c: Number) -> Verdict:
    return policy_satisfies(
        solve(abandonment((1, 1), service, patience, (c, 1), cap=16)),
        lambda s, action: action[0] == "serve",
        where=lambda s: s[0].jobs > 0 and s[0].jobs + s[1].jobs <= 8,
    )


def dear_and_patient_first(patience: Number, restless: Number, dearer: Number) -> Verdict:
    return _first_class_first((2, 2), (patience, patience * restless), dearer)


def c_mu_theta_rule(service: Number, lead: Number) -> Verdict:
    """The second class has cμ/θ = 3, and the first `lead` times that."""
    return _first_class_first((service, 3), (service / (3 * lead), 1), 1)


def admission_index(arrival: Number) -> Verdict:
    queue = index_routing(arrival, [1], cap=12).components[0]

    def delay(jobs: int) -> Number:  # to the job admitted, and to all that follow it
        return sum((jobs + 1 - k) * arrival**k for k in range(jobs + 1))

    return equal(indices_of(queue), lambda s: -arrival * delay(s.jobs), where=lambda s: s.jobs < 12)


def shortest_of_three(arrival: Number) -> Verdict:
    def is_shortest(s: Sequence[tuple[int]], action: Sequence[str]) -> bool:
        return "admit" in action[:3] and s[action.index("admit")] == min(s[:3])

    solution = solve(index_routing(arrival, (1, 1, 1), cap=8))
    return policy_satisfies(solution, is_shortest, where=lambda s: max(s[:3]) <= (4,))


def oldest_first(harvest: Number, success: Number, capacity: int) -> Iterator[Verdict]:
    def skips_no_older(s: Sequence[tuple[int]], action: Sequence[str]) -> bool:
        return action[0] == action[1] or s[action.index("send")] == max(s[:2])

    solution = solve(shared_battery(harvest, [success] * 2, capacity, cap=16))
    yield policy_satisfies(solution, skips_no_older)
    yield monotone_value(solution, "level", direction="decreasing")
