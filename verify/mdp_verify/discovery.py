"""Try every property on every variable and action, and keep the lines worth reading."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import combinations, permutations, product
from typing import Any

import numpy as np

from mdp_core.model import Model
from mdp_core.model.caps import caps_of
from mdp_core.model.factored.model import is_kept_in_stages
from mdp_core.model.states import Action
from mdp_core.runtime.deadline import on_time
from mdp_core.runtime.display import html_table
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.structured.actions import choices, in_order, own_actions, select_actions
from mdp_core.solvers.structured.fields import FieldValue, named_fields
from mdp_core.solvers.structured.lines import positions
from mdp_core.solvers.structured.stage_axis import STAGE, names_stage
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.stages import staged_numbers
from mdp_verify.arithmetic.subjects import Subject, numbers_of
from mdp_verify.effort import Effort, effort, frugally
from mdp_verify.properties import catalogue as kinds
from mdp_verify.properties import chains, conditions
from mdp_verify.properties.catalogue import PropertyKind
from mdp_verify.properties.indices import indexable
from mdp_verify.properties.inventory import is_level
from mdp_verify.properties.stocks import fixed_cost, stock_variables
from mdp_verify.verdict import CapsNote, Verdict

MANY_ACTIONS = 12  # with more, only their order and the commonest action are tried
SMALL = 5_000  # states up to which a failed threshold is priced
GRAPHS = 50_000  # states up to which the model's graph and transitions are examined
SAMPLE = 20_000  # states from which the order of the actions is guessed
COMPARISONS = 10**7  # states × pairs of actions up to which modularity is tried
PAIRED = 6  # variables up to which each pair of them is tried
ORDERS = 4  # and up to which multimodularity is tried in every order
ARMS = 500  # states up to which indexability is tried
LINE = 10_000  # states on a line up to which K-convexity is tried
STAGED, STAGES = 200_000, 1_000  # states of all stages, and stages, up to which those are an axis
_APART = "Actions tie, so each line about a field may be true of a different optimal policy."
_BEST_FIRST = ("holds", "inconclusive", "fails")


class Discovery(list[Verdict]):
    """The verdicts of `discover`: those that hold, then those undecided, then those that fail."""

    remarks: tuple[str, ...] = ()  # about the caps, and what was not tried

    def __str__(self) -> str:
        own = [replace(v, notes=tuple(n for n in v.notes if n not in self.remarks)) for v in self]
        lines = [str(verdict) for verdict in own] or ["There is no structure to report."]
        return "\n".join([*lines, *([""] if self.remarks else []), *self.remarks])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = [(v.outcome, v.statement, str(v.counterexample or v.reason)) for v in self]
        return html_table(["verdict", "property", "where"], rows)


@dataclass(frozen=True, eq=False)
class Finding:
    """One property, with the keywords of its check, and its verdict at the model's own caps."""

    kind: PropertyKind
    options: Mapping[str, Any]
    verdict: Verdict
    notes: tuple[str, ...] = ()

    @property
    def found(self) -> bool:
        return self.verdict.holds and not self.verdict.vacuous

    @property
    def direction(self) -> tuple[Hashable, str]:
        """Of a threshold: its action and its direction."""
        return self.options["action"], self.options["direction"]


def discover(
    subject: Subject, *, truncation: bool = True, progress: Callable[[float], None] | None = None
) -> Discovery:
    """The structure of a model's optimal policy, or of a given policy, told nothing.

    What is vacuous is left out, and what another line implies is left out or noted under it.
    `progress` is told the share of the lines that have been checked against larger caps.
    """
    numbers = numbers_of(subject)
    shared = numbers.reading_all() if _few_action_values(numbers) else nullcontext()
    with effort(Effort.SURVEY), frugally(), shared:
        lines = list(_survey(numbers, provable=False))
        lines += _along_stages(numbers) if _has_stages(numbers) and _few_stages(numbers) else []
    recheck = truncation and bool(caps_of(numbers.model))
    small = numbers.model.n_states <= SMALL
    verdicts = []
    for done, line in enumerate(lines):
        if progress is not None:
            progress(done / len(lines))
        with effort(Effort.FULL if small else Effort.BRIEF), frugally():
            verdict = line.verdict
            if recheck or small:
                verdict = line.kind.check(numbers, truncation=recheck, **line.options)
        verdicts.append(verdict.noting(*line.notes) if verdict.holds else verdict)
    remarks = [numbers.remark, numbers.cap_warning if truncation else ""]
    if sum(bool(v.holds and v.action_field) for v in verdicts) > 1 and numbers.sets.tied(None):
        remarks.append(_APART)
    about_caps = Counter(n for v in verdicts for n in v.notes if isinstance(n, CapsNote))
    remarks += [note for note, _ in about_caps.most_common(1)]
    if not recheck:
        why = "" if caps_of(numbers.model) else ": the model declares no caps"
        remarks.append(f"Truncation was not checked{why}.")
    skipped = [] if _few_action_values(numbers) else [kinds.SUBMODULAR, kinds.SUPERMODULAR]
    if len(numbers.model.states.variables) > PAIRED:
        skipped += [
            kinds.SUPERMODULAR_VALUE,
            kinds.MULTIMODULAR_VALUE,
            kinds.L_NATURAL_CONVEX_VALUE,
        ]
    if numbers.interpolated:
        remarks.append("The chain's classes were not tried: its transitions are only a grid's.")
        verdicts += _as_an_arm(numbers, recheck) if numbers.criterion.is_long_run else []
    elif _has_a_small_graph(numbers.model) and numbers.criterion.is_long_run:
        verdicts += _of_the_whole(numbers, recheck)
    elif numbers.criterion.is_long_run:
        skipped += [kinds.COMMUNICATING, kinds.UNICHAIN, kinds.APERIODIC]
    if skipped:
        names = ", ".join(kind.name for kind in skipped)
        remarks.append(f"Not tried at this size, but there to be called: {names}.")
    if _has_stages(numbers) and not _few_stages(numbers):
        remarks.append(f"Not tried at this size, but there to be called: checks along {STAGE!r}.")
    shown = {verdict.statement for verdict in verdicts}
    if hidden := [each for each in numbers.undecided if each and each not in shown]:
        remarks.append(f"Floating point was too coarse to decide these: {' '.join(hidden)}")
    found = Discovery(sorted(verdicts, key=lambda verdict: _BEST_FIRST.index(verdict.status)))
    found.remarks = tuple(filter(None, remarks))
    return found


def findings(subject: Subject) -> list[Finding]:
    """The checks worth proving on one instance: of whole actions, and none of stock levels."""
    with effort(Effort.SURVEY):
        return list(_survey(numbers_of(subject), provable=True))


def _try(kind: PropertyKind, numbers: Numbers, **options: object) -> Finding:
    on_time()
    return Finding(kind, options, kind.check(numbers, truncation=False, **options))


def _survey(numbers: Numbers, *, provable: bool) -> Iterator[Finding]:
    model = numbers.model
    if numbers.interpolated and not (numbers.usable or numbers.knows_policy):
        yield _try(kinds.MONOTONE_VALUE, numbers, along=model.states.variables[-1])  # it says why
        return
    variables = dict(_ordered_variables(numbers))
    across: list[Finding] = []  # one component's action along another's variable
    for component in range(len(model.components)) if model.is_joint else [None]:
        fields = () if provable else named_fields(own_actions(model, component))
        for field in fields or (None,):
            levels = [] if provable else _inventory(numbers, [*variables], field)
            yield from levels
            if not (levels and levels[0].found):  # or else they say all that there is to say
                yield from _of_one_choice(numbers, variables, component, field, across)
    yield from across
    each = {variable: list(_value_shapes(numbers, variable)) for variable in variables}
    yield from (line for lines in each.values() for line in lines)
    if varying := [variable for variable, lines in each.items() if lines]:
        yield from _across(numbers, varying, each)
    yield from _in_likelihood_ratio(numbers)


def _has_stages(numbers: Numbers) -> bool:
    has_axis = names_stage(numbers.result, STAGE) and not numbers.interpolated
    return has_axis and numbers.criterion.stage + 1 < numbers.criterion.horizon


def _few_stages(numbers: Numbers) -> bool:
    stages = numbers.criterion.horizon - numbers.criterion.stage
    return stages <= STAGES and stages * numbers.model.n_states <= STAGED


def _along_stages(first: Numbers) -> Iterator[Finding]:
    """How the policy and the value move with the stage of a horizon."""
    try:
        numbers = staged_numbers(first)
    except InputError:  # the stages have other variables or joint actions
        return
    model = numbers.model
    for component in range(len(model.components)) if model.is_joint else [None]:
        for field in named_fields(own_actions(model, component)) or (None,):
            actions = choices(model, component, field)[0]
            used = [actions[a] for a in np.unique(_taken(numbers, component, field))]
            if len(used) > 1:
                yield from _shapes(numbers, STAGE, component, field, used, own=not model.is_joint)
    yield from _value_shapes(numbers, STAGE)


def _of_one_choice(
    numbers: Numbers, variables: Mapping[str, int | None], component: int | None,
    field: str | None, across: list[Finding],
) -> Iterator[Finding]:  # fmt: skip
    """A component's action, or one field of it. What is along another's variable joins `across`."""
    actions = choices(numbers.model, component, field)[0]
    used = [actions[a] for a in np.flatnonzero(np.bincount(_taken(numbers, component, field)))]
    if field and len(actions) == 2 and actions[1].is_flag:
        line = _try(kinds.ALWAYS, numbers, action=actions[1], component=component)
        if line.found and actions[1] in used:
            yield line
            return
    if 1 < len(actions) <= MANY_ACTIONS:
        tried = (_try(kinds.DOMINATED, numbers, action=a, component=component) for a in actions)
        unneeded = {a: line for a, line in zip(actions, tried, strict=True) if line.found}
        # Actions that tie are each dispensable, but not all at once.
        yield from (line for a, line in unneeded.items() if a not in used)
    for variable, owner in variables.items() if len(used) > 1 else ():
        shapes = _shapes(numbers, variable, component, field, used, own=owner == component)
        if owner != component:
            across += shapes
        else:
            yield from shapes if field else _with_reason(numbers, variable, shapes)


def _inventory(numbers: Numbers, variables: list[str], field: str | None) -> list[Finding]:
    """If the action or its field is an order: the form of the policy, and then K-convexity."""
    if numbers.model.is_joint or numbers.interpolated:
        return []
    try:
        if not (stocks := stock_variables(numbers, variables, field)):
            return []
        if (up_to := is_level(numbers, stocks, field)) is None:
            return []
        tried = []
        for kind in (kinds.BASE_STOCK, kinds.S_S):
            tried.append(line := _try(kind, numbers, along=stocks, field=field, up_to=up_to))
            if line.verdict.holds:
                break
    except InputError:  # it is no number, or not one that can be added to a stock
        return []
    if not line.found:  # of a choice between two amounts, the threshold says how it fails
        is_many = len(choices(numbers.model, None, field)[0]) > 2
        return [tried[1]] if is_many and not line.verdict.holds else []
    levels = line.verdict.stock_levels
    if line.kind is kinds.S_S and levels and len(stocks) == 1:
        is_short = numbers.model.n_states <= LINE * len(levels)
        if is_short and (cost := fixed_cost(numbers, stocks[0], levels)):
            return [line, _try(kinds.K_CONVEX, numbers, K=cost, along=stocks[0])]
    return [line]


def _in_likelihood_ratio(numbers: Numbers) -> Iterator[Finding]:
    """With two hidden values the order is that of the one probability, which has been tried."""
    model = numbers.model
    for k, part in enumerate(model.components):
        if part.beliefs is None or part.beliefs.kind.max() < 2:
            continue
        if model.n_states * np.bincount(part.beliefs.points.view).max() > COMPARISONS:
            continue
        for kind in (kinds.MLR_MONOTONE_POLICY, kinds.MLR_MONOTONE_VALUE):
            tried = [
                _try(kind, numbers, direction=way, component=k if model.is_joint else None)
                for way in ("increasing", "decreasing")
            ]
            best = min(tried, key=lambda line: _BEST_FIRST.index(line.verdict.status))
            yield from [] if best.verdict.vacuous else [best]


def _ordered_variables(numbers: Numbers) -> Iterator[tuple[str, int | None]]:
    """Each variable that varies and orders the states, with its component."""
    model = numbers.model
    for variable, (k, name) in model.states.owners.items():
        with suppress(InputError):
            numbers.lines(variable)
            if np.ptp(positions(model.factors[k].states, name)):
                yield variable, k if model.is_joint else None


def _taken(numbers: Numbers, component: int | None, field: str | None) -> np.ndarray:
    """One action from each set of actions, numbered as in `choices`."""
    taken = numbers.sets.action[numbers.sets.first[:-1]]
    return choices(numbers.model, component, field)[1][taken]


def _shapes(
    numbers: Numbers,
    along: str,
    component: int | None,
    field: str | None,
    used: list[Action],
    *,
    own: bool,
) -> list[Finding]:
    """The policy along one variable. Along another component's, only the thresholds that hold."""
    actions = choices(numbers.model, component, field)[0]
    of_field = {"field": field} if field else {}
    sample = np.random.default_rng(0).integers(numbers.model.n_states, size=SAMPLE)
    sample = sample if numbers.model.n_states > SAMPLE else np.arange(numbers.model.n_states)
    if numbers.deciding is not None and numbers.deciding[sample].any():
        sample = sample[numbers.deciding[sample]]
    taken = _taken(numbers, component, field)[numbers.sets.kind[sample]]
    total = np.bincount(taken, positions(numbers.model.states, along, sample), len(actions))
    mean = total / np.bincount(taken, minlength=len(actions)).clip(min=1)
    used = sorted(used, key=lambda a: mean[actions.index(a)])  # as they seem to follow one another
    order, first = None, None
    if len(used) > 2:
        seen = [*used, *(a for a in actions if a not in used)]
        listed = in_order(numbers.model, component, None, field)
        # The model's own order is not spelled out, since larger caps may add actions to it.
        how: Any
        for guess, how in [
            (listed, {}),
            (listed[::-1], {"direction": "decreasing"}),
            (seen, {"order": seen}),
        ]:
            line = _try(
                kinds.MONOTONE_POLICY, numbers, along=along, component=component, **how, **of_field
            )
            first = first or line
            if line.verdict.holds:
                order = [a for a in guess if a in used]
                break
        if order and (not line.found or not own or len(used) > MANY_ACTIONS):
            return [line] if line.found else []
        if len(used) > MANY_ACTIONS:
            runs = _try(kinds.MULTI_THRESHOLD, numbers, along=along, **of_field)
            commonest = [actions[int(np.bincount(taken).argmax())]]
            its_own = _one_by_one(numbers, along, component, commonest, own=own)
            return [*its_own, runs if runs.found else first] if own and first else []
    lines = list(_one_by_one(numbers, along, component, used, own=own))
    intervals = [each for each in lines if each.kind is kinds.INTERVAL]
    if order:  # it implies every interval, and the thresholds of its two ends
        ends = (order[0], "decreasing"), (order[-1], "increasing")
        last = select_actions(numbers.model, order[-1], component)[1]
        note = f"So it takes {last} from a threshold in {along} upwards."
        starts = line.verdict.switches[guess.index(order[-1]) - 1].ever
        return [replace(line, notes=(note,) * starts)] + [
            each
            for each in lines
            if each.found
            and each not in intervals
            and (each.kind is kinds.PERSISTS or each.direction not in ends)
        ]
    if (
        len(used) > 2
        and intervals
        and (runs := _try(kinds.MULTI_THRESHOLD, numbers, along=along, **of_field)).found
    ):
        return [runs, *(each for each in lines if each not in intervals)]
    return lines


def _one_by_one(
    numbers: Numbers, along: str, component: int | None, used: list[Action], *, own: bool
) -> Iterator[Finding]:
    joint = own and len(numbers.model.components) > 1
    last = used[-1]
    spare = int(isinstance(last, FieldValue) and last.is_flag and not last.value)
    for rank, action in reversed(list(enumerate(used))):
        if len(used) == 2 and rank == spare:
            continue  # its threshold is the other action's, read the other way
        attempts = []
        for direction in ("increasing", "decreasing")[:: -1 if rank == 0 else 1]:
            options = {
                "action": action,
                "along": along,
                "direction": direction,
                "component": component,
            }
            attempts.append(line := _try(kinds.THRESHOLD, numbers, **options))
            if line.verdict.holds:
                break
        if line.found:
            yield line
            if joint and (whole := _try(kinds.PERSISTS, numbers, **options)).found:
                yield whole
        elif own and not line.verdict.holds:
            yield _undecided_or_first(numbers, attempts)
            for either in used[::-1] if len(used) == 2 else [action]:
                if (within := _try(kinds.INTERVAL, numbers, action=either, along=along)).found:
                    yield within
                    break


def _undecided_or_first(numbers: Numbers, attempts: list[Finding]) -> Finding:
    """Of a POMDP, a direction that may well hold says more than the one that fails."""
    undecided = (line for line in attempts if not line.verdict.fails and numbers.interpolated)
    return next(undecided, attempts[0])


def _with_reason(numbers: Numbers, along: str, lines: Iterable[Finding]) -> Iterator[Finding]:
    """The lines, and sub- or supermodularity: as their reason if it implies them, else beside."""
    lines = list(lines)
    holding = [line for line in lines if line.found]
    if holding and _few_action_values(numbers):
        tried = (
            _try(kind, numbers, along=along) for kind in (kinds.SUBMODULAR, kinds.SUPERMODULAR)
        )
        reason = next((line for line in tried if line.found), None)
        if reason and numbers.optimal and not numbers.model.is_joint:
            text = reason.verdict.statement
            note = f"One reason: {text[0].lower()}{text[1:]}"
            lines[lines.index(holding[0])] = replace(holding[0], notes=(*holding[0].notes, note))
        elif reason:
            lines.append(reason)
    yield from lines


def _few_action_values(numbers: Numbers) -> bool:
    return numbers.model.n_states * numbers.model.n_actions**2 <= COMPARISONS


def _value_shapes(numbers: Numbers, along: str) -> Iterator[Finding]:
    rising = _try(kinds.MONOTONE_VALUE, numbers, along=along)
    if rising.verdict.vacuous:
        return
    if rising.verdict.holds:
        yield replace(rising, notes=_monotone_model(numbers, along, "increasing"))
    elif (
        falling := _try(kinds.MONOTONE_VALUE, numbers, along=along, direction="decreasing")
    ).found:
        yield replace(falling, notes=_monotone_model(numbers, along, "decreasing"))
    else:
        yield _undecided_or_first(numbers, [rising, falling])
    convex = _try(kinds.CONVEX_VALUE, numbers, along=along)
    if convex.verdict.vacuous:
        yield replace(convex, notes=("It is concave too, so linear.",))
    elif convex.verdict.holds:
        yield convex
    elif (concave := _try(kinds.CONCAVE_VALUE, numbers, along=along)).verdict.holds:
        yield concave
    elif convex.verdict.fails:
        yield convex


def _across(
    numbers: Numbers, variables: list[str], shapes: dict[str, list[Finding]]
) -> Iterator[Finding]:
    """The value across variables. A stronger shape is tried only where what it implies holds."""
    if len(numbers.model.states.variables) > PAIRED:
        return
    pairs: dict[tuple[str, ...], Finding] = {}
    signs: dict[tuple[str, ...], set[int]] = {}  # 1 for supermodular, −1 for submodular
    for pair in combinations(variables, 2):
        tried = [_try(kinds.SUPERMODULAR_VALUE, numbers, along=pair)]
        if tried[0].verdict.fails:
            tried.append(_try(kinds.SUBMODULAR_VALUE, numbers, along=pair))
        if tried[-1].verdict.vacuous:
            signs[pair] = {1, -1}
            pairs[pair] = replace(tried[0], notes=("It is submodular too, so a sum.",))
        elif tried[-1].verdict.holds:
            signs[pair], pairs[pair] = {1 if len(tried) == 1 else -1}, tried[-1]
        elif len(variables) == 2 and tried[-1].verdict.fails:  # a cap may be all that breaks it
            pairs[pair] = max(tried, key=lambda line: line.verdict.margin or 0)

    def curved(variable: str, sign: int) -> bool:
        """Whether the value may be convex in it, or concave for a negative sign."""
        other = kinds.CONCAVE_VALUE if sign > 0 else kinds.CONVEX_VALUE
        lines = [line for line in shapes[variable] if line.kind is not kinds.MONOTONE_VALUE]
        return not any(x.verdict.fails or (x.found and x.kind is other) for x in lines)

    stronger: list[Finding] = []
    for names in [tuple(variables)] * (len(variables) > 2) + list(pairs):
        own = list(combinations(names, 2))
        for sign, cross in product((1, -1), repeat=2):
            implied = all(pair in pairs and cross in signs.get(pair, ()) for pair in own)
            if not implied or not all(curved(variable, sign) for variable in names):
                continue
            kind = kinds.MULTIMODULAR_VALUE if sign == cross else kinds.L_NATURAL_CONVEX_VALUE
            every = sign == cross and len(names) <= ORDERS
            orders = [o for o in permutations(names) if names.index(o[0]) < names.index(o[-1])]
            for order in orders if every else [names]:
                with suppress(InputError):  # values that are not evenly spaced
                    if (line := _try(kind, numbers, along=order, negated=sign < 0)).found:
                        note = f"So it is {'super' if cross > 0 else 'sub'}modular in each pair."
                        stronger.append(replace(line, notes=(note,)))
                        for pair in own:
                            del pairs[pair]
                        break
    yield from stronger
    yield from pairs.values()


def _monotone_model(numbers: Numbers, along: str, direction: str) -> tuple[str, ...]:
    model = numbers.model
    # A goal, a terminal cost or a model that changes by stage can undo the argument.
    if not numbers.criterion.is_long_run:
        return ()
    if (k := model.states.owners[along][0]) >= len(model.components):  # the shared state
        return ()
    own = model.components[k]
    if (
        not numbers.optimal
        or not _has_a_small_graph(own)
        or own.n_pairs < own.n_states * own.n_actions
    ):
        return ()
    if conditions.monotone_cost(model, along, direction=direction) and (
        conditions.stochastically_monotone(model, along)
    ):
        return ("One reason: so is the cost, and the transitions are stochastically monotone.",)
    return ()


def _has_a_small_graph(model: Model) -> bool:
    return model.n_states <= GRAPHS and not is_kept_in_stages(model)


def _of_the_whole(numbers: Numbers, truncation: bool) -> list[Verdict]:
    model, source = numbers.model, numbers.source
    if not numbers.optimal:
        return [chains.unichain(source), chains.aperiodic(source)]
    found = [chains.communicating(model)]
    for check in (chains.unichain, chains.aperiodic):
        if (every := check(model)).holds:
            found.append(every)
        else:
            own = check(source)
            found += [own, every] if every.fails and own.holds else [own]
    return found + _as_an_arm(numbers, truncation)


def _as_an_arm(numbers: Numbers, truncation: bool) -> list[Verdict]:
    model = numbers.model
    if model.is_joint or model.n_actions != 2 or model.n_states > ARMS or not numbers.optimal:
        return []
    if not np.isfinite(model.costs()).all():
        return []
    return [indexable(model, discount=numbers.criterion.discount, truncation=truncation)]
