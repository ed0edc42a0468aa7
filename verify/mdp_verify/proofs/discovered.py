"""What `check` finds on one instance of a traced family, as conjectures about all of them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

from mdp_core.model import build
from mdp_core.symbolic import Trace
from mdp_verify.discovery import findings
from mdp_verify.proofs.conjectures import (
    OF_ACTIONS,
    OF_ORDER,
    OF_VALUES,
    Conjecture,
    label_of,
    labels_of,
)

_CAP = 20  # tuned: for a cap that has no default


def conjectures(trace: Trace, point: Mapping[str, Any]) -> Iterator[tuple[Conjecture, bool]]:
    """Each with whether it holds there. One that does not may be spoilt only by a cap."""
    setting = trace.setting
    arguments = setting.concrete(point)
    arguments |= {cap: setting.values.get(cap, _CAP) for cap in setting.removed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about this instance, which is only a source of ideas
        if setting.arm is None:
            model = setting.family(**arguments)
        else:
            (arm,) = setting.described(arguments).components
            model = build(
                arm.initial, arm.actions, arm.step, states=arm.states, rewards=arm.rewards
            )
        found = findings(model)
    (_, *joint), *_ = labels = labels_of(trace)
    if setting.removed and not joint and len(labels) > 2:  # `check` names an order only if it holds
        for name, direction in product(trace.variables, ("increasing", "decreasing")):
            if name not in trace.labels:
                yield Conjecture("monotone_policy", (name,), direction, order=tuple(labels)), False
    for check, holds in found:
        name, (_, *rest), options = check.func.__name__, check.args, check.keywords
        actions = (label_of(rest.pop(0)),) if name in OF_ACTIONS else ()
        along = [x for own in rest for x in (own if isinstance(own, list | tuple) else [own])]
        if name not in (*OF_ACTIONS, *OF_ORDER, *OF_VALUES) or not all(
            x in trace.variables for x in along
        ):
            continue
        component = options.get("component")
        if component is None:
            component = trace.owners.get(along[0], 0) if along else 0
        order = options.get("order") or dict.fromkeys(a[component] for a in labels_of(trace))
        reversed_ = options.get("negated") or options.get("direction") == "decreasing"
        conjecture = Conjecture(
            name,
            tuple(along),
            "decreasing" if reversed_ else "increasing",
            actions,
            tuple((label_of(a),) for a in order)
            if name in OF_ORDER and name != "multi_threshold"
            else (),
            0 if name in OF_VALUES else component,
        )
        if holds or setting.removed:
            yield conjecture, holds
