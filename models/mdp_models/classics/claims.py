"""The known structure of each classic, as claims."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import structmdp
from structmdp import Number, whittle_indices
from structmdp.verify import (
    Between,
    Claim,
    ForAll,
    Integers,
    Lists,
    Verdict,
    dominated,
    equal,
    indexable,
    monotone_policy,
    policy_satisfies,
    s_S,
    threshold,
)

from . import factored_claims as factored
from . import sharing_claims as sharing
from .channels import channel, hidden_channels
from .inventory import inventory
from .queues import admission, c_mu, routing, service_rate, slow_server, tandem
from .replacement import replacement
from .sensors import Sighting, belief, energy_harvesting, gilbert_elliott, random_arrivals

solve = partial(structmdp.solve, check_caps=False)  # the checks examine the caps themselves


def order_up_to(demand: Number, order_cost: Number, backlog: Number) -> Verdict:
    return s_S(solve(inventory(demand, order_cost, 1, backlog, cap=22)))


def control_limit(wearing: Number, price: Number) -> Verdict:
    return threshold(solve(replacement(wearing, 1, price)), "replace")


def admit_below_threshold(arrival: Number, reward: Number) -> Verdict:
    return threshold(solve(admission(arrival, 1, reward)), "reject")


def faster_when_longer(arrival: Number, effort: Sequence[Number]) -> Verdict:
    # Near a full buffer it pays to slow down, and let arrivals be lost.
    solution = solve(service_rate(arrival, effort=effort))
    return monotone_policy(solution, where=lambda s: s.jobs <= 30)


def switching_curve(arrival: Number, slower: Number) -> Iterator[Verdict]:
    solution = solve(routing(arrival, (1, slower), cap=14))
    for queue, along in (("second", "first"), ("first", "second")):
        yield threshold(solution, queue, along, where=lambda s: sum(s) <= 8)


def shortest_queue(arrival: Number) -> Verdict:
    solution = solve(routing(arrival, (1, 1), cap=14))
    return policy_satisfies(
        solution, lambda s, queue: getattr(s, queue) == min(s), where=lambda s: sum(s) <= 8
    )


def tandem_curve(arrival: Number, dearer: Number) -> Iterator[Verdict]:
    solution = solve(tandem(arrival, holding=(1, dearer), cap=14))
    for action, along in (("serve", "first"), ("idle", "second")):
        yield threshold(solution, action, along, where=lambda s: sum(s) <= 7)


def c_mu_rule(faster: Number, lead: Number) -> Verdict:
    solution = solve(c_mu((0.1, 0.2), (1, faster), (faster * lead, 1), cap=14))
    return dominated(solution, "second", where=lambda s: s.first > 0 and sum(s) <= 6)


def slow_server_threshold(arrival: Number, slow: Number) -> Verdict:
    solution = solve(slow_server(arrival, 1, slow))
    return threshold(solution, "use slow", "jobs", where=lambda s: s.jobs <= 25)


def send_when_old(harvest: Number, success: Number, capacity: int) -> Verdict:
    return threshold(solve(energy_harvesting(harvest, success, capacity, cap=30)), "send", "age")


def arrivals_index(arrival: Number) -> Verdict:
    indices = whittle_indices(random_arrivals(arrival, cap=300), check_caps=False)
    return equal(
        indices,
        lambda s: s.arrived * (s.age * (s.age - 1) / 2 + s.age / arrival),
        where=lambda s: s.age <= 10,
    )


def belief_index(now: Number, stay_good: Number, turn_good: Number) -> Number:
    """The Whittle index at belief `now`, for a channel with memory: stay_good > turn_good."""
    if now >= turn_good / (1 - stay_good + turn_good):
        return now / (1 - stay_good + now)
    waits, after = 0, turn_good
    while after <= now:
        waits, after = waits + 1, turn_good + after * (stay_good - turn_good)
    drift = now - (turn_good + now * (stay_good - turn_good))
    return (drift * (waits + 1) + after) / (1 - stay_good + drift * waits + after)


def index_formula(turn_good: Number, memory: Number) -> Iterator[Verdict | bool]:
    rates = turn_good + memory, turn_good
    indices = whittle_indices(gilbert_elliott(*rates), check_caps=False)
    recent = [Sighting(good, slots) for good in (0, 1) for slots in range(1, 6)]
    yield equal({s: indices[s] for s in recent}, lambda s: belief_index(belief(s, *rates), *rates))
    yield all(
        indices[s] < indices[t]
        for s, t in pairwise(sorted(recent, key=lambda s: belief(s, *rates)))
    )


def belief_arm_indexable(stay_good: Number, turn_good: Number) -> Verdict:
    return indexable(gilbert_elliott(stay_good, turn_good, cap=8))


def myopic_sensing(turn_good: Number, memory: Number) -> Verdict:
    model = hidden_channels([turn_good + memory] * 2, [turn_good] * 2)
    return policy_satisfies(
        solve(model), lambda s, a: "sense" in a and s[a.index("sense")] == max(s)
    )


def sensing_index(turn_good: Number, memory: Number) -> Verdict:
    rates = turn_good + memory, turn_good
    indices = whittle_indices(channel(*rates), check_caps=False)
    return equal(indices, lambda s: belief_index(s.p_good, *rates))


def _claim(statement: str, source: str, check: Any, *proofs: ForAll, **domain: object) -> Claim:
    return Claim(statement, source=source, check=check, domain=domain, instances=10, proofs=proofs)


_for_all = partial(ForAll, stored=Path(__file__).with_name("certificates"))
_RATES = ["arrival >= 0", "service >= 0"]


CLAIMS_OF = {
    "inventory": [
        _claim(
            "It is optimal to order up to S when the stock is s or less, and otherwise nothing.",
            "Scarf, (s, S) policy",
            order_up_to,
            demand=Between(1, 4),
            order_cost=Between(1, 20),
            backlog=Between(2, 10),
        )
    ],
    "lost-sales": [
        _claim(
            "The optimal order does not rise with the stock, or with an outstanding order.",
            "Zipkin, structure of lost sales",
            factored.orders_fall,
            demand=Between(1, 4),
            penalty=Between(2, 9),
        )
    ],
    "perishable": [
        _claim(
            "Selling the oldest units first costs no more than selling the newest first.",
            "Pierskalla and Roach, issuing oldest first",
            factored.oldest_first_is_cheaper,
            waste=Between(2, 10),
        )
    ],
    "car-rental": [
        _claim(
            "The value does not fall with the cars at either lot.",
            "Car rental, more cars",
            factored.more_cars_earn_more,
            requests=Between(1, 3),
        )
    ],
    "replacement": [
        _claim(
            "It is optimal to replace the machine once its wear reaches a limit.",
            "Derman, control limit",
            control_limit,
            _for_all(replacement, ["wearing", "running >= 0", "price"], ["threshold(replace)"]),
            wearing=Between(0.1, 1),
            price=Between(1, 80),
        )
    ],
    "admission": [
        _claim(
            "It is optimal to admit a job exactly when the queue is below a threshold.",
            "Naor, admission threshold",
            admit_below_threshold,
            _for_all(admission, [*_RATES, "reward >= 0", "holding >= 0"], ["threshold(reject)"]),
            arrival=Between(0.2, 2),
            reward=Between(2, 25),
        )
    ],
    "service-rate": [
        _claim(
            "The optimal service rate never falls as the queue grows.",
            "Crabill, monotone rate",
            faster_when_longer,
            _for_all(
                service_rate,
                ["arrival < rates[2]", "nondecreasing(rates)", "effort", "holding >= 0"],
                ["monotone_policy"],
                uncapped=True,
            ),
            arrival=Between(0.2, 1.5),
            effort=Lists(Between(0, 15), 3, ascending=True),
        )
    ],
    "routing": [
        _claim(
            "The optimal routing has a monotone switching curve.",
            "Hajek, switching curve",
            switching_curve,
            _for_all(
                routing,
                ["arrival >= 0", "service > 0", "arrival < service[0] + service[1]"],
                ["threshold(second, first)", "threshold(first, second)"],
                arguments=lambda arrival, slower: {"arrival": arrival, "service": (1, slower)},
                uncapped=True,
            ),
            arrival=Between(0.2, 0.8),
            slower=Between(0.4, 1),
        ),
        _claim(
            "With equal servers, it is optimal to join the shorter queue.",
            "Winston, shortest queue",
            shortest_queue,
            arrival=Between(0.2, 1.2),
        ),
    ],
    "tandem": [
        _claim(
            "The first server works on one side of a monotone switching curve.",
            "Rosberg et al., switching curve",
            tandem_curve,
            _for_all(
                tandem,
                [*_RATES, "holding >= 0", "arrival < service[0]", "arrival < service[1]"],
                ["threshold(serve, first)", "threshold(idle, second)"],
                arguments=lambda arrival, dearer: {"arrival": arrival, "holding": (1, dearer)},
                uncapped=True,
            ),
            arrival=Between(0.2, 1),
            dearer=Between(1.2, 4),
        )
    ],
    "c-mu": [
        _claim(
            "It is optimal to serve the class with the greater holding cost times service rate.",
            "Buyukkoc et al., cμ rule",
            c_mu_rule,
            _for_all(
                c_mu,
                [
                    *_RATES,
                    "holding >= 0",
                    "holding[0]*service[0] >= holding[1]*service[1]",
                    "arrival[0]*service[1] + arrival[1]*service[0] < service[0]*service[1]",
                ],
                ["dominated(second) where first >= 1"],
                arguments=lambda faster, lead: {
                    "arrival": (0.1, 0.2),
                    "service": (1, faster),
                    "holding": (faster * lead, 1),
                },
                uncapped=True,
            ),
            faster=Between(0.5, 3),
            lead=Between(1.1, 3),
        )
    ],
    "slow-server": [
        _claim(
            "It is optimal to use the slow server exactly when the queue reaches a threshold.",
            "Lin and Kumar, slow-server threshold",
            slow_server_threshold,
            _for_all(
                slow_server,
                ["0 < slow <= fast", "arrival < fast + slow"],
                ["threshold(use slow, jobs)"],
                uncapped=True,
            ),
            arrival=Between(0.1, 0.8),
            slow=Between(0.1, 1),
        )
    ],
    "energy-harvesting": [
        _claim(
            "At each battery level, it is optimal to send once the age reaches a threshold.",
            "Energy harvesting, age threshold",
            send_when_old,
            _for_all(
                energy_harvesting, ["harvest", "success", "capacity"], ["threshold(send, age)"]
            ),
            harvest=Between(0.2, 0.9),
            success=Between(0.5, 1),
            capacity=Integers(1, 4),
        )
    ],
    "random-arrivals": [
        _claim(
            "The index is age (age − 1) / 2 + age / arrival with an update, and 0 without.",
            "Hsu, index",
            arrivals_index,
            ForAll(
                random_arrivals,
                ["0 < arrival <= 1"],
                formulas={"index": "arrived * (age * (age - 1) / 2 + age / arrival)"},
            ),
            arrival=Between(0.1, 1),
        )
    ],
    "gilbert-elliott": [
        _claim(
            "The belief arm is indexable.",
            "Liu and Zhao, indexability",
            belief_arm_indexable,
            stay_good=Between(0.1, 0.9),
            turn_good=Between(0.1, 0.9),
        ),
        _claim(
            "With positive memory, the index has a closed form that rises with the belief.",
            "Liu and Zhao, index",
            index_formula,
            turn_good=Between(0.1, 0.3),
            memory=Between(0.2, 0.6),
        ),
    ],
    "hidden-channels": [
        _claim(
            "With identical channels of positive memory, it is optimal to sense the likeliest.",
            "Liu and Zhao, myopic sensing",
            myopic_sensing,
            turn_good=Between(0.1, 0.3),
            memory=Between(0.2, 0.6),
        ),
        _claim(
            "The index of a hidden channel with positive memory has a closed form in its belief.",
            "Liu and Zhao, index on beliefs",
            sensing_index,
            turn_good=Between(0.1, 0.3),
            memory=Between(0.2, 0.6),
        ),
    ],
    "abandonment": [
        _claim(
            "A class's index is cμ/θ: its holding cost times its service rate, over its patience.",
            "Atar et al., cμ/θ index",
            sharing.c_mu_theta_index,
            service=Between(0.5, 4),
            patience=Between(0.2, 1),
            holding=Between(0.5, 5),
        ),
        _claim(
            "With equal service rates, a class that costs more and abandons less is served first.",
            "Down et al., priority under abandonment",
            sharing.dear_and_patient_first,
            patience=Between(0.3, 1),
            restless=Between(1, 3),
            dearer=Between(1, 3),
        ),
        Claim(
            "With one server, it is optimal to serve the class with the greatest cμ/θ.",
            source="Atar et al., cμ/θ rule on one server",
            check=sharing.c_mu_theta_rule,
            domain={"service": Between(0.8, 1.5), "lead": Between(1.01, 1.2)},
            instances=10,
            expected="fails",
        ),
    ],
    "index-routing": [
        _claim(
            "A queue's index is −λ/μ times the sum of (jobs + 1 − k) (λ/μ)^k, for k up to jobs.",
            "Niño-Mora, admission index",
            sharing.admission_index,
            arrival=Between(0.2, 2),
        ),
        _claim(
            "With three equal servers, it is optimal to join the shortest queue.",
            "Winston, shortest of three queues",
            sharing.shortest_of_three,
            arrival=Between(0.5, 2.2),
        ),
    ],
    "shared-battery": [
        _claim(
            "Of two like sensors the older sends first, and more energy never costs more.",
            "Sensors on one battery, oldest first",
            sharing.oldest_first,
            harvest=Between(0.4, 0.9),
            success=Between(0.5, 1),
            capacity=Integers(1, 3),
        )
    ],
}
CLAIMS = [claim for claims in CLAIMS_OF.values() for claim in claims]
