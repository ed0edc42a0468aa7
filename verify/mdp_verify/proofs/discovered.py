"""What `check` finds on one instance of a traced family, as conjectures about all of them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product

from mdp_core.model import build
from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Trace
from mdp_verify.discovery import findings
from mdp_verify.proofs.conjectures import Conjecture, label_of, labels_of, read_conjecture
from mdp_verify.properties.catalogue import BASE_STOCK, MONOTONE_POLICY, PROVABLE, S_S

_CAP = 20  # tuned: for a cap that has no default


def conjectures(trace: Trace, point: Mapping[str, object]) -> Iterator[tuple[Conjecture, bool]]:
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
                yield Conjecture(MONOTONE_POLICY, (name,), direction, order=tuple(labels)), False
    for name, kind in product(trace.variables, (BASE_STOCK, S_S)) if trace.quantity else ():
        with suppress(InputError):
            yield read_conjecture(trace, f"{kind.name}({name})"), False
    for finding in found:
        kind, options = finding.kind, finding.options
        along = options.get("along", ())
        along = (along,) if isinstance(along, str) else along
        if kind not in PROVABLE or not {*along} <= {*trace.variables}:
            continue
        if trace.quantity and kind.about != "value":
            continue
        component = options.get("component")
        if component is None:
            component = trace.owners.get(along[0], 0) if along else 0
        order = options.get("order") or dict.fromkeys(a[component] for a in labels)
        reversed_ = options.get("negated") or options.get("direction") == "decreasing"
        conjecture = Conjecture(
            kind,
            tuple(along),
            "decreasing" if reversed_ else "increasing",
            (label_of(options["action"]),) if kind.names_action else (),
            tuple((label_of(a),) for a in order if kind.names_order),
            0 if kind.about == "value" else component,
        )
        if finding.found or setting.removed:
            yield conjecture, finding.found
