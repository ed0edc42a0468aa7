"""Which states lead to which. These verdicts rest on the graph alone, so they are exact.

Of a model, `unichain` and `aperiodic` speak of every deterministic policy; of a solution or an
evaluation, of its own policy. To decide that a model is unichain is NP-hard (Tsitsiklis, NP-
Hardness of Checking the Unichain Condition in Average Cost MDPs).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from mdp_core.linalg.closed_classes import Classes
from mdp_core.model import MDP, Ints, Mask, Model
from mdp_core.operators.graph import end_components, state_graph
from mdp_core.solvers.pomdp.arms import has_hidden_chain
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_verify.arithmetic.beliefs import ONLY_THE_GRID
from mdp_verify.arithmetic.subjects import Subject, model_of, result_of
from mdp_verify.properties.catalogue import APERIODIC, COMMUNICATING, UNICHAIN
from mdp_verify.state_regions import place
from mdp_verify.verdict import Verdict, counterexample

ENUMERATED = 2048  # policies; with more, only some are tried
SAMPLED = 50

Fault = tuple[str, list[int]] | None


@COMMUNICATING.checked_by
def communicating(subject: Subject) -> Verdict:
    """From every state, some policy reaches every other."""
    model, statement = model_of(subject).flatten(), COMMUNICATING.said()
    if has_hidden_chain(model_of(subject)):
        return Verdict("inconclusive", statement, reason=ONLY_THE_GRID)
    closed = _classes(state_graph(model))[0]
    if len(closed) == model.n_states:
        return Verdict("holds", statement, "exact")
    outside = ~np.isin(np.arange(model.n_states), closed)
    s, t = int(closed[0]), int(np.argmax(outside))
    text = f"No policy leads from {place(model.states, s)} to {place(model.states, t)}."
    verdict = _fails(model, statement, (text, [s, t]))
    if not _closed_part(model, outside).any():
        return verdict.noting(
            "It is weakly communicating: every policy ends in one communicating set, so the "
            "optimal gain is the same from every state."
        )
    return verdict


@UNICHAIN.checked_by
def unichain(subject: Subject) -> Verdict:
    """There is just one recurrent class. For a model this is NP-hard, so it may be inconclusive."""
    model = model_of(subject)

    def fault(chain: sp.csr_array) -> Fault:
        classes = _classes(chain)
        return _apart(model, int(classes[0][0]), int(classes[1][0])) if classes[1:] else None

    if result := result_of(subject):
        return _of_policy(result, UNICHAIN.said(which="The"), fault)
    flat, statement = model_of(subject).flatten(), UNICHAIN.said(which="Every")
    if has_hidden_chain(model):
        return Verdict("inconclusive", statement, reason=ONLY_THE_GRID)
    # Look for a state that no policy can avoid; each attempt that fails rules out some others.
    hubs, chain = np.ones(flat.n_states, dtype=bool), flat.transitions[flat.first_row[:-1]]
    for _ in range(SAMPLED):
        members = np.isin(np.arange(flat.n_states), _classes(chain)[0])
        if (elsewhere := _closed_part(flat, ~members)).any():
            pair = int(np.argmax(members)), int(np.argmax(elsewhere))
            return _fails(flat, statement, _apart(flat, *pair), "Under some policy, ")
        if not (hubs := hubs & members).any():
            break
        avoiding = _closed_part(flat, np.arange(flat.n_states) != np.argmax(hubs))
        if not avoiding.any():
            hub = place(flat.states, int(np.argmax(hubs)))
            return Verdict("holds", statement, "exact").noting(f"Every policy reaches {hub}.")
        chain = _chain_into(flat, avoiding)
    return _of_every_policy(flat, statement, fault)


@APERIODIC.checked_by
def aperiodic(subject: Subject) -> Verdict:
    """No recurrent class is periodic. For a model with many policies it may be inconclusive."""
    model = model_of(subject)

    def fault(chain: sp.csr_array) -> Fault:
        if model.clock is not None:  # a period would only be uniformisation's doing
            return None
        for members in _classes(chain):
            if len(members) > 1 and (period := _period(chain[members][:, members])) > 1:
                where = place(model.states, members[0])
                return f"{where} recurs only at multiples of {period} steps.", [int(members[0])]
        return None

    if result := result_of(subject):
        return _of_policy(result, APERIODIC.said(which="The"), fault)
    flat, statement = model_of(subject).flatten(), APERIODIC.said(which="Every")
    if has_hidden_chain(model):
        return Verdict("inconclusive", statement, reason=ONLY_THE_GRID)
    loops = flat.transitions[np.arange(len(flat.cost)), flat.row_state] > 0
    if flat.clock is not None:
        return Verdict("holds", statement, "exact").noting("Time is continuous.")
    if not _closed_part(flat, np.ones(flat.n_states, dtype=bool), ~loops).any():
        note = "Every recurrent class of every policy has a state that can repeat."
        return Verdict("holds", statement, "exact").noting(note)
    return _of_every_policy(flat, statement, fault)


def _apart(model: Model, s: int, t: int) -> tuple[str, list[int]]:
    text = f"{place(model.states, s)} and {place(model.states, t)} never lead to the same state."
    return text, [s, t]


def _fails(
    model: Model, statement: str, fault: tuple[str, list[int]], opening: str = ""
) -> Verdict:
    found = counterexample(model.states, opening + fault[0], fault[1])
    return Verdict("fails", statement, "exact", counterexample=found)


def _of_policy(
    result: Evaluation, statement: str, fault: Callable[[sp.csr_array], Fault]
) -> Verdict:
    if has_hidden_chain(result.model):
        return Verdict("inconclusive", statement, reason=ONLY_THE_GRID)
    if found := fault(result.model.chain(result.policy.table)):
        return _fails(result.model, statement, found, "Under this policy, ")
    return Verdict("holds", statement, "exact")


def _of_every_policy(model: MDP, statement: str, fault: Callable[[sp.csr_array], Fault]) -> Verdict:
    counts = np.diff(model.first_row)
    few = np.log2(counts).sum() <= math.log2(ENUMERATED)
    for choice in product(*map(range, counts)) if few else _some_policies(counts):
        if found := fault(model.transitions[model.first_row[:-1] + np.asarray(choice)]):
            return _fails(model, statement, found, "Under some policy, ")
    if few:
        return Verdict("holds", statement, "exact")
    reason = f"There are too many policies to try them all; {SAMPLED} showed no counterexample."
    return Verdict("inconclusive", statement, reason=reason)


def _some_policies(counts: Ints) -> Iterator[Sequence[int] | Ints]:
    constant = min(int(counts.max()), SAMPLED // 2)
    yield from (np.minimum(k, counts - 1) for k in range(constant))
    random = np.random.default_rng(0)
    yield from (random.integers(counts) for _ in range(SAMPLED - constant))


def _classes(chain: sp.csr_array) -> list[Ints]:
    """The closed communicating classes."""
    found = Classes(chain)
    ends = np.cumsum(np.bincount(found.own))[:-1]
    return np.split(found.closed[np.argsort(found.own, kind="stable")], ends)


def _period(chain: sp.csr_array) -> int:
    depth = dijkstra(chain, indices=0, unweighted=True).astype(np.int64)
    return int(np.gcd.reduce(np.repeat(depth, np.diff(chain.indptr)) + 1 - depth[chain.indices]))


def _closed_part(model: MDP, inside: Mask, rows: Mask | bool = True) -> Mask:
    """The end components of `inside`: where some policy, using only `rows`, stays for ever."""
    return end_components(model, inside[model.row_state] & rows)[0] >= 0


def _chain_into(model: MDP, closed: Mask) -> sp.csr_array:
    """A graph whose closed classes are recurrent classes of a policy that stays in `closed`."""
    leaving = model.transitions @ ~closed > 0
    rows = np.lexsort((leaving, model.row_state))[model.first_row[:-1]]
    rows[~closed] = rows[np.argmax(closed)]
    return model.transitions[rows]
