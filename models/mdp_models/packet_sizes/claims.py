"""Zhou and Saad's results. The caps belong to the paper's model, so they are not varied."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from structmdp import (
    MDP,
    Coupled,
    Number,
    Outcomes,
    Persists,
    build,
    evaluate,
    family,
    solve,
    solve_exact,
    solve_structured,
)
from structmdp.verify import (
    Between,
    Counterexample,
    ForAll,
    Integers,
    Lists,
    Verdict,
    at_most,
    claims_of,
    equal,
    monotone_value,
    persists,
    threshold,
)

from . import policies
from .model import device, per_device, system


def systems(devices: int, cap: int, **more: Any) -> dict[str, Any]:
    return {
        "packets": Lists(Integers(2, 3), Integers(1, devices)),
        "success": Lists(Between(0.1, 1), "packets"),
        "channels": Integers(1, devices),
        "device_age_cap": Integers(1, cap),
        "receiver_age_cap": Integers(2, cap),
        **more,
    }


AT_WILL = systems(2, 6)
ARRIVALS = systems(2, 3, arrival=Lists(Between(0, 1), "packets"), buffer_age_cap=Integers(1, 3))
GENERATION = systems(2, 5, generation_slots=Integers(1, 3))
ONE_BUFFER = ARRIVALS | {"packets": Lists(Integers(2, 3), 1), "channels": 1}


def structure(variables: Sequence[str]) -> list[str]:
    """Lemma 2 and Theorem 1, which share their induction."""
    rising = ", ".join(name for name in variables if "age" in name)
    restarts = [f"persists(restart, {name})" for name in variables if "device_age" in name]
    return [f"monotone_value({rising})", *restarts]


@family(caps=system.caps, keep_caps=True)
def one_device(
    packets: int = 4,
    success: Number = 0.7,
    arrival: Number | None = None,
    generation_slots: int = 0,
    device_age_cap: int = 10,
    receiver_age_cap: int = 10,
    buffer_age_cap: int = 10,
    chance: Number | None = None,
) -> MDP:
    """With `chance`, it is scheduled at random, as in (21)."""
    (settings,) = per_device(locals())
    return device(settings) if chance is None else policies.sampler(settings, chance)


def each_device(channels: int, **params: Any) -> list[dict[str, Any]]:
    lists = {name: value for name, value in params.items() if isinstance(value, list)}
    entries = zip(*lists.values(), strict=True)
    return [params | dict(zip(lists, own, strict=True)) for own in entries]


DEVICE = ["packets >= 2", "0 < success <= 1"]
for_all = partial(ForAll, one_device, stored=Path(__file__).with_name("certificates"))
IN_ANY_SYSTEM, WITH_ARRIVALS, WITH_GENERATION = (
    [for_all([*DEVICE, *more], structure, each=each_device)]
    for more in ([], ["0 <= arrival <= 1"], ["generation_slots >= 1"])
)
UNDER_A_BASE_POLICY = for_all(
    [*DEVICE, "0 <= chance <= 1"],
    ["monotone_value(device_age, receiver_age)"],
    arguments=lambda **params: each_device(**params)[0],
)


def ages(model: Any) -> list[str]:
    return [variable for variable in model.states.variables if "age" in variable]


def restarts_persist(subject: Any) -> Iterator[Verdict]:
    for k in range(len(subject.model.components)):
        yield persists(subject, "restart", f"device_age_{k}", truncation=False)


def check_one_gain(**params: Any) -> Verdict:
    optimum = solve_exact(system(**params), check_caps=False)
    return equal(optimum.gains, optimum.gain, name="the optimal gain")


def check_monotone_value(**params: Any) -> Verdict:
    model = system(**params)
    return monotone_value(model, ages(model), truncation=False)


def check_threshold(**params: Any) -> Iterator[Verdict]:
    return restarts_persist(solve(system(**params), check_caps=False))


def check_structure_aware(**params: Any) -> Iterator[Verdict | bool]:
    model = system(**params)
    for method in ("rvi", "policy-iteration"):
        found = solve_structured(model, Persists("restart", "device_age"), method=method)
        yield found.violation is None
        yield equal(
            found.solution.gain,
            solve(model, check_caps=False).gain,
            name="the structure-aware gain",
        )


def check_separable(**params: Any) -> Verdict:
    """Solve (20) on the joint states, with one channel that goes to exactly one device."""
    model = system(**params)
    chances, devices = policies.chances(model), policies.devices_of(model)
    steps = [settings.dynamics().step for settings in devices]

    def step(state: Any, sends: Any) -> Outcomes[Any]:
        for lucky, chance in enumerate(chances):
            own = [f(state[k], sends[k] if k == lucky else "idle") for k, f in enumerate(steps)]
            for outcomes in product(*own):
                p, after, cost = zip(*outcomes, strict=True)
                yield chance * prod(p), after, sum(cost)

    actions = list(product(["continue", "restart"], repeat=len(devices)))
    joint = solve(
        build(model.states[0], actions, step, states=list(model.states)), check_caps=False
    ).polish()
    alone = [policies.sampling(*pair) for pair in zip(devices, chances, strict=True)]

    def total(state: Any) -> float:
        return sum(v.h[v.model.states.index(s)] for v, s in zip(alone, state, strict=True))

    return equal(dict(zip(joint.model.states, joint.h, strict=True)), total, name="the joint value")


def check_device_value(chance: Any, **params: Any) -> Verdict:
    (settings,) = policies.devices_of(system(**params))
    problem = policies.sampler(settings, chance)
    return monotone_value(problem, ages(problem), truncation=False)


def suboptimal(model: Coupled) -> Any:
    return evaluate(model, policies.suboptimal(model), check_caps=False)


def check_suboptimal_threshold(**params: Any) -> Iterator[Verdict]:
    return restarts_persist(suboptimal(system(**params)))


def check_improvement(**params: Any) -> Verdict:
    model = system(**params)
    return at_most(
        suboptimal(model), policies.base(model).gain, name="the suboptimal policy's gain"
    )


def check_algorithm_1(**params: Any) -> bool:
    model = system(**params)
    minimise = policies.suboptimal(model).act
    return all(
        minimise(state) == action for state, action in policies.algorithm_1(model)[0].items()
    )


def age_after_restart(params: Any, variable: str, cap: int) -> dict[Any, Any]:
    (arm,) = system(**params).components
    capped = np.minimum(arm.states.column(variable), cap)
    mean = arm.expect(capped.astype(float))[:, arm.actions.index("restart")]
    return dict(zip(arm.states, mean, strict=True))


def check_printed_restart(**params: Any) -> Verdict:
    return equal(
        age_after_restart(params, "device_age", params["device_age_cap"]),
        lambda s: min(s.buffer_age + 1, params["device_age_cap"]),
        name="the mean device age after a restart",
    )


def check_corrected_restart(**params: Any) -> Verdict:
    cap = min(params["device_age_cap"], params["buffer_age_cap"])
    return equal(*(age_after_restart(params, age, cap) for age in ("device_age", "buffer_age")))


def check_iteration_converges(**params: Any) -> Verdict:
    """Run (46). On sure channels its numbers are whole, so a repeat is an exact cycle."""
    model, statement = system(**params).flatten(), "The iterates converge."
    values, seen = np.zeros(model.n_states), {}
    for n in range(5000):
        seen[values.tobytes()] = n
        best = np.nanmin(model.costs() + model.expect(values), axis=1)
        change, values = np.abs(best - best[0] - values).max(), best - best[0]
        if change < 1e-9:
            return Verdict("holds", statement, "within", tolerance=1e-9)
        if values.tobytes() in seen and (values == values.round()).all():
            period = n + 1 - seen[values.tobytes()]
            found = Counterexample(f"From V = 0 the iterates cycle for ever, with period {period}.")
            return Verdict("fails", statement, "exact", counterexample=found)
    return Verdict("inconclusive", statement, reason="It had not converged after 5,000 sweeps.")


def check_no_threshold(along: str, ties_continue: bool) -> Verdict:
    subject: Any = solve(system(packets=4, success=0.8), check_caps=False).polish()
    if ties_continue:
        subject = evaluate(subject.model, subject.optimal().argmax(axis=1), check_caps=False)
    for direction in ("increasing", "decreasing"):
        found = threshold(subject, "continue", f"{along}_0", direction=direction, truncation=False)
        if found.holds:
            return Verdict(
                "fails", "", found.evidence, counterexample=Counterexample(found.statement)
            )
        if not found.fails:
            return found
    return Verdict("holds", "There is no threshold either way.", found.evidence)


def check_arrivals_favour_restarts() -> Verdict:
    def thresholds(arrival: float) -> Any:
        model = system(packets=4, success=0.8, arrival=arrival)
        panel = {"buffer_age_0": 3, "packets_left_0": 1}
        return threshold(model, "restart", "device_age_0", where=panel, truncation=False).thresholds

    return at_most(thresholds(0.8), thresholds(0.5), name="the threshold at ρ = 0.8")


claim = claims_of("Zhou and Saad", instances=12)


MONOTONE = "the relative value never falls with an age"
THRESHOLD = "an optimal joint action that restarts a device stays optimal as its age grows"
AN_ALGORITHM = "It is about an algorithm, and not about the MDP."
NOT_OPTIMAL = "It is about a step of policy improvement, and proofs are about optimal policies."
ONE_INSTANCE = "Nothing: it is about one instance, which is solved exactly."

CLAIMS = [
    claim(
        "Lemma 1",
        "The optimal gain is the same from every state.",
        check_one_gain,
        systems(2, 2),
        obstacle="It needs a state that the whole system can reach from every other. Such paths "
        "are found only for a model that is traced whole, and so not for any number of devices.",
    ),
    claim(
        "Lemma 2",
        f"For fixed packets left, {MONOTONE}.",
        check_monotone_value,
        AT_WILL,
        proofs=IN_ANY_SYSTEM,
    ),
    claim(
        "Theorem 1",
        f"With (19): {THRESHOLD}.",
        check_threshold,
        AT_WILL,
        proofs=IN_ANY_SYSTEM,
        note="Read on the sets of optimal actions.",
    ),
    claim(
        "Section III",
        "Value and policy iteration that skip minimisations by (19) reach the optimal gain.",
        check_structure_aware,
        systems(2, 5),
        instances=8,
        obstacle=AN_ALGORITHM,
    ),
    claim(
        "Lemma 3",
        "Under a base policy, the value in (20) is the sum of the devices' values in (21).",
        check_separable,
        systems(2, 2, packets=Lists(Integers(2, 3), 2), channels=1),
        instances=4,
        obstacle="It equates the values of several models, and a proof is about one.",
    ),
    claim(
        "Section IV-A",
        "The suboptimal policy (22) is at least as good as its base policy.",
        check_improvement,
        AT_WILL,
        obstacle=NOT_OPTIMAL,
    ),
    claim(
        "Lemma 4",
        f"For each device under a base policy, {MONOTONE}.",
        check_device_value,
        systems(1, 8, chance=Between(0.05, 1)),
        proofs=[UNDER_A_BASE_POLICY],
    ),
    claim(
        "Theorem 2",
        "Where the suboptimal policy restarts a device, it acts alike as that device ages.",
        check_suboptimal_threshold,
        AT_WILL,
        obstacle=f"{NOT_OPTIMAL} By hand, it follows from Lemma 4 as Theorem 1 does from Lemma 2.",
    ),
    claim(
        "Algorithm 1",
        "It finds the policy (22).",
        check_algorithm_1,
        systems(2, 4),
        instances=8,
        obstacle=AN_ALGORITHM,
    ),
    claim(
        "(25)",
        "After a restart the device's age is the buffer's age plus one.",
        check_printed_restart,
        ONE_BUFFER,
        expected="fails",
        misprint=True,
        note="The kernel (32) and (34), which we follow, loads an update that has just arrived.",
        correction=claim(
            "(25), corrected",
            "After a restart the device's age is the buffer's next age, up to the lower cap.",
            check_corrected_restart,
            ONE_BUFFER,
            obstacle="It restates the kernel, and is about no value or policy.",
        ),
    ),
    claim(
        "Lemma 5",
        f"With random arrivals, {MONOTONE}.",
        check_monotone_value,
        ARRIVALS,
        instances=8,
        proofs=WITH_ARRIVALS,
    ),
    claim(
        "Theorem 3",
        f"With random arrivals, {THRESHOLD}.",
        check_threshold,
        ARRIVALS,
        instances=8,
        proofs=WITH_ARRIVALS,
    ),
    *(
        claim(
            f"Section VI-A, {name}",
            f"For the device of Fig. 3, continuing is not of threshold form in {name}.",
            partial(check_no_threshold, name.replace(" ", "_"), ties_continue=False),
            {},
            expected="fails",
            correction=claim(
                f"Section VI-A, {name}, corrected",
                f"The optimal policy that continues on ties has no threshold in {name}.",
                partial(check_no_threshold, name.replace(" ", "_"), ties_continue=True),
                {},
                obstacle=ONE_INSTANCE,
            ),
        )
        for name in ("receiver age", "packets left")
    ),
    claim(
        "Section VI-C",
        "In Fig. 8, the higher arrival rate restarts at the same or lower device ages.",
        check_arrivals_favour_restarts,
        {},
        obstacle=ONE_INSTANCE,
    ),
    claim(
        "Appendix A, value",
        f"With generation time, {MONOTONE}.",
        check_monotone_value,
        GENERATION,
        proofs=WITH_GENERATION,
        instances=8,
    ),
    claim(
        "Appendix A, threshold",
        f"With generation time, {THRESHOLD}.",
        check_threshold,
        GENERATION,
        proofs=WITH_GENERATION,
        instances=8,
    ),
    claim(
        "(47)",
        "Relative value iteration converges from any start, for λ in (0, 1].",
        check_iteration_converges,
        systems(1, 6, device_age_cap=6),
        expected="fails",
        note="A sure channel makes the optimum periodic. Lemma 2, which uses (47), still holds.",
        correction=claim(
            "(47), corrected",
            "Relative value iteration converges if λ < 1.",
            check_iteration_converges,
            systems(1, 6, success=Lists(Between(0.1, 0.9), "packets")),
            obstacle="It needs the optimal chain to be aperiodic, which no lemma on values says.",
        ),
    ),
]
