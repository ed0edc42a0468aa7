"""The Poisson equation of one Markov chain: gains, bias and occupancy, with their errors.

`CHAIN_SOLVERS`, at the end, is the table of the ways to solve it, and of when each applies.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from mdp_core.linalg import rational_approximation
from mdp_core.linalg.closed_classes import Classes
from mdp_core.linalg.gth import FAINT, eliminate, minimum_degree
from mdp_core.linalg.krylov import Krylov, StagnationError, envelope_width
from mdp_core.linalg.multifrontal import eliminate_fronts
from mdp_core.linalg.nested_dissection import Dissection, dissect
from mdp_core.linalg.renewal import Renewal, System
from mdp_core.model.mdp import Initial
from mdp_core.operators.bracket import UNKNOWN, Bracket, Discount
from mdp_core.operators.graph import reachable
from mdp_core.operators.sparse_rows import Choices, residuals
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.jit import COMPILED
from mdp_core.runtime.limits import fits_in_memory
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector, least_size
from mdp_core.runtime.strategy import Method, Strategy

_Answer = TypeVar("_Answer")
_ALWAYS_DIRECT = 400  # states
# Operations of an elimination, which makes some 2e9 a second. All tuned.
_WORTH_A_TRY = 2e6  # in the order that costs nothing to find
_WORTH_A_WAIT = 1e9  # before dense fronts are tried
_WORTH_ACCURACY = 3e10  # where Krylov steps are inaccurate
_WORTH_AN_ANSWER = 1e12  # where they stagnate
_WORTH_ORDERING = 5e9  # entries in the band, past which even finding an order is slow
_WITHOUT_FILL = 3  # for each transition
_DISSECTED = 4000  # states, from which dense fronts are quicker
# Operations on dense fronts, for each state. Some 1e10 are made a second.
_QUICK_FRONTS = 5e4
_FRONTS_WORTH_ACCURACY = 3e5


class Occupancy(NamedTuple):
    """Long-run shares of time, or discounted visits. Each is right to within rounding of the
    largest if `accurate`; and to within a small part of itself if `tails` too."""

    mass: Vector
    accurate: bool
    tails: bool


class Chain:
    """A transition matrix, prepared to be solved for any number of costs.

    `like` is a similar chain, such as the last policy's, whose likeliest states and whose order
    of elimination are tried first.
    """

    def __init__(
        self,
        transitions: sp.csr_array,
        discount: float | Discount | None = None,
        like: "Chain | None" = None,
    ):
        self.transitions = sp.csr_array(transitions)
        self.discount = discount if isinstance(discount, Discount) else Discount.of(discount)
        self.n_states = transitions.shape[0]
        known = None if like is None else vars(like).get("_solver")
        self._likely = known.anchors if isinstance(known, Renewal) else None
        self._plan: Dissection | None = None if like is None else like._plan

    @cached_property
    def _classes(self) -> Classes:
        return Classes(self.transitions)

    @property
    def classes(self) -> Ints:
        """Each state's closed class, numbered from 0; -1 for a transient state."""
        return self._classes.label

    @property
    def accurate(self) -> bool:
        """False if some state takes too long to leave, or a solve could not be refined."""
        return self._solver.accurate

    @cached_property
    def _inside(self) -> sp.csr_array:
        """The moves within strong components: only they make an elimination fill in."""
        p, component = self.transitions, self._classes.component
        same = np.repeat(component, np.diff(p.indptr)) == component[p.indices]
        if same.all():
            return p
        ends = np.append(0, np.cumsum(same))[p.indptr].astype(p.indptr.dtype)
        return sp.csr_array((p.data[same], p.indices[same], ends), p.shape)

    @cached_property
    def _width(self) -> float:
        p = self._inside
        rows = np.repeat(np.arange(self.n_states), np.diff(p.indptr))
        band = np.abs(rows - p.indices).max(initial=0)
        return 0.0 if band <= 3 * np.sqrt(self.n_states) else envelope_width(p)

    def _eliminated(self, order: Ints, budget: float) -> Renewal | None:
        def system(inner: Mask) -> System | None:
            return eliminate(self.transitions, self.discount, order[inner[order]], budget)

        return Renewal.of(self._classes, self.discount, system, self._likely)

    def _by_plan(self) -> Renewal | None:
        if self._plan is None:
            return None
        system = partial(eliminate_fronts, self.transitions, self.discount, self._plan)
        with suppress(TooLargeError):  # another order may fit, or Krylov steps
            return Renewal.of(self._classes, self.discount, system, self._likely)
        return None

    def _by_dissection(self, budget: float) -> Renewal | None:
        """Within a budget for each state."""
        self._plan = dissect(self.transitions, budget * self.n_states)
        return self._by_plan()

    def _by_minimum_degree(self, budget: float = np.inf) -> Renewal | None:
        try:
            order = minimum_degree(self._inside)
            upstream_first = np.argsort(-self._classes.component[order], kind="stable")
            return self._eliminated(order[upstream_first], budget)
        except MemoryError as error:
            raise TooLargeError(
                f"Eliminating the {self.n_states:,} states of a policy's chain does not fit in "
                "memory. Lower the caps, or use a discount, which needs only sweeps."
            ) from error

    @cached_property
    def _upstream_first(self) -> Ints:
        """Upstream components first, and in each the states that many enter last: ages, queues
        and acyclic parts then fill in nothing."""
        entered = np.bincount(self.transitions.indices, minlength=self.n_states)
        return np.lexsort((entered, -self._classes.component))

    def _in_natural_order(self, per_transition: float, spare: float = 0) -> Renewal | None:
        return self._eliminated(self._upstream_first, per_transition * self.transitions.nnz + spare)

    def _by_krylov(self) -> Krylov:
        rival = self.n_states * self._width**2
        gives_way = rival < _WORTH_AN_ANSWER and fits_in_memory(30 * self.n_states * self._width)
        return Krylov(self._classes, self.discount, rival, gives_way)

    @cached_property
    def direct(self) -> Renewal | None:
        """An elimination, if there is a quick one."""
        found = CHAIN_SOLVERS.first(_Request(self, "quick"))
        return found if isinstance(found, Renewal) else None

    @cached_property
    def _solver(self) -> Renewal | Krylov:
        return self.direct or CHAIN_SOLVERS.run(_Request(self, "not quick"))

    @cached_property
    def _careful(self) -> Renewal | Krylov | None:
        """An elimination within a budget: the band says little of how much a good order fills."""
        if self.n_states * self._width <= _WORTH_ORDERING:
            with suppress(TooLargeError):
                return CHAIN_SOLVERS.first(_Request(self, "inaccurate"))
        return None

    def _ask(self, question: Callable[[Renewal | Krylov], tuple[_Answer, bool]]) -> _Answer:
        """Put a question, which says if its answer is good; if not, again by elimination."""
        try:
            answer, good = question(self._solver)
            if good or isinstance(self._solver, Renewal) or self._careful is None:
                return answer
            self._solver = self._careful
        except StagnationError:
            self._solver = CHAIN_SOLVERS.first(_Request(self, "stagnated")) or self._solver
        return question(self._solver)[0]

    def solve(
        self, cost: Vector, *, centred: bool = True, near: Vector | None = None
    ) -> tuple[Vector, Vector]:
        """The gain and bias of each state; under a discount, zeros and the values.

        With `centred=False`, h is the bias plus a constant for each class, which is quicker.
        Krylov steps begin at an h that is `near`, such as a similar policy's.
        """
        cost = np.ascontiguousarray(cost, dtype=np.float64)

        def question(solver: Renewal | Krylov) -> tuple[tuple[Vector, Vector], bool]:
            if near is not None and isinstance(solver, Krylov) and solver.accurate:
                attempt = copy(solver)  # if it fails, the start may be to blame
                with suppress(StagnationError):
                    found = attempt.solve(cost, near)
                    if attempt.accurate:
                        self._solver = attempt
                        return found, True
            return solver.solve(cost), solver.accurate

        with np.errstate(over="ignore", invalid="ignore"):
            gains, h = self._ask(question)
            if not np.abs(h).max() < 1e290:
                self._solver.accurate, h = False, np.nan_to_num(h).clip(-1e290, 1e290)
                gains = np.nan_to_num(gains).clip(cost.min(), cost.max())
        return gains, (h - self.limit(h) if centred and not self.discount.termination else h)

    def limit(self, values: Vector) -> Vector:
        """The long-run mean of some values, from each state."""

        def question(solver: Renewal | Krylov) -> tuple[Vector, bool]:
            if isinstance(solver, Krylov) and is_wide(values):  # its smallest shares would not do
                return solver.solve(values)[0], solver.accurate
            return solver.limit(values), solver.accurate

        return self._ask(question)

    def _needed(self, initial: Initial) -> tuple[Mask, Ints]:
        """The states on which the occupancy from `initial` depends, and the classes among them."""
        reached = reachable(self.transitions, initial.states)
        ends = np.unique(self.classes[reached & (self.classes >= 0)])
        alone = len(ends) == 1 and not self.discount.termination
        return (self.classes == ends[0]) if alone else reached, ends

    def occupancy(
        self, initial: Initial, *, total: bool = False, vouch: bool = True, tails: bool = True
    ) -> Occupancy:
        """Where the time is spent; with `total`, the visits before a class is entered.

        After Krylov steps, it takes more work to `vouch` for the answer, and to find its `tails`.
        """
        needed, ends = self._needed(initial)
        start = np.bincount(initial.states, initial.weights, self.n_states).astype(np.float64)
        closed, termination = self.classes >= 0, self.discount.termination or total
        if total:
            needed = reachable(self.transitions, initial.states) & ~closed

        def question(solver: Renewal | Krylov) -> tuple[Occupancy, bool]:
            if termination:
                mass = solver.visits(start) * needed
            elif len(ends) == 1:
                mass = solver.shares * needed
            else:
                entering = start * closed
                if not closed.all():
                    entering += (solver.visits(start) * ~closed) @ self.transitions
                share = self._classes.total(entering * needed)
                mass = solver.shares * (share / share.sum())[self.classes]
            accurate = bool(solver.trusted[needed].all()) if vouch else solver.accurate
            settled = accurate and isinstance(solver, Renewal)
            if isinstance(solver, Krylov) and accurate and tails:
                within = needed if termination else needed & closed
                mass, settled = solver.with_tails(mass, start * bool(termination), within)
            return Occupancy(mass, accurate, settled), settled or not vouch

        found = self._ask(question)
        if vouch and not (found.accurate or termination):
            exact = rational_approximation.stationary(self.transitions, start)
            found = found if exact is None else Occupancy(exact, True, True)
        return found

    def stationary(self, initial: Initial) -> Vector:
        """The long-run share of time in each state, from the initial distribution."""
        return self.occupancy(initial).mass

    def paid(self, cost: Vector, initial: Initial, *, total: bool = False) -> float:
        """The measure for an answer near 0: what the chain pays, whatever the signs. If that is
        nothing, its least cost; and 0 if it cannot be found."""
        size = np.abs(cost)
        if (found := self.enclose(size, initial, total=total)) is not UNKNOWN:
            paid = found.middle
        else:
            gains, values = self.solve(size, centred=False)
            if not self.accurate:
                return 0.0
            own = values if total or self.discount.termination else gains
            paid = float(initial.weights @ own[initial.states])
        return float(paid or least_size(cost))

    def enclose(self, cost: Vector, initial: Initial, *, total: bool = False) -> Bracket:
        """A bracket on the gain or value, or on the `total` paid before the chain is absorbed.

        It comes from elimination's small relative error, and needs no digits of h.
        """
        solver = self._solver
        if isinstance(solver, Krylov):
            return UNKNOWN
        total = total or bool(self.discount.termination)
        needed = reachable(self.transitions, initial.states) if total else self._needed(initial)[0]
        if not solver.trusted[needed].all():
            return UNKNOWN
        cost, measure = cost * needed, solver.until_anchor if total else solver.limit
        with np.errstate(over="ignore", invalid="ignore"):
            plus, minus, time = (
                float(initial.weights @ x[initial.states])
                for x in (measure(cost.clip(min=0)), measure(-cost.clip(max=0)), solver.time)
            )
            # A move that was dropped as an underflow could have led to the dearest state.
            dropped = FAINT * solver.system.entries * solver.until_anchor(np.abs(cost)).max()
            error = solver.system.relative_error * (plus + minus) + dropped * (1 + time)
        if not error < np.inf:
            return UNKNOWN
        return Bracket(plus - minus - error, plus - minus + error, error)

    @property
    def mixing_time(self) -> float:
        """A bound on the mean time to the likeliest state of a class; how far an error carries."""
        time = self._ask(lambda solver: (solver.time, bool(np.isfinite(solver.time).all())))
        return float(time.max()) + 1 if self.accurate else np.inf

    def errors(self, cost: Vector, gains: Vector, h: Vector) -> Vector:
        """For each state, a bound on how far h is from the true bias, or discounted value."""
        if not np.isfinite(self.mixing_time):
            return np.full(self.n_states, np.inf)

        def until_anchor(x: Vector) -> Vector:
            return self._ask(lambda solver: (solver.until_anchor(x), solver.accurate))

        rows = Choices.of_chain(self.transitions, cost)
        value, allowance = residuals(rows, self.discount, h)
        defect, solver = np.abs(value - gains) + allowance, self._solver
        with np.errstate(over="ignore", invalid="ignore"):
            if self.discount.termination:
                errors = 2 * until_anchor(defect)
            else:
                gain_error = self.limit(defect)
                if np.ptp(gains):  # an error in a transient state's gain is paid at every step
                    drift = residuals(rows._replace(cost=0 * cost), self.discount, gains)
                    gain_error += until_anchor(np.abs(drift[0]) + drift[1])
                errors = until_anchor(defect + gain_error)
                errors = 2 * (errors + self.limit(errors + EPS * abs(h)) + abs(self.limit(h)))
            if isinstance(solver, Renewal) and errors.max() > 1e-9 * np.abs(h).max():
                errors = np.fmin(errors, self._errors_of_elimination(solver, cost, h))
        errors += 4 * EPS * np.abs(h)
        return np.where(self.accurate & ~np.isnan(errors), errors, np.inf)

    def _errors_of_elimination(self, solver: Renewal, cost: Vector, h: Vector) -> Vector:
        """In a metastable chain the residuals prove nothing, but elimination's bound holds."""
        size = np.abs(cost)
        if self.discount.termination:
            size = solver.until_anchor(size)
        else:
            size = solver.until_anchor(size + solver.limit(size))
            size += solver.limit(size)
        return np.abs(h - self.solve(cost)[1]) + 4 * solver.system.relative_error * size


def is_wide(values: Vector) -> bool:
    """Whether rounding of the largest value would show beside the smallest."""
    sizes = np.abs(values)
    return bool(sizes.max() > 1e9 * sizes.min(where=sizes > 0, initial=np.inf))


class _Request(NamedTuple):
    """A chain is first asked for a quick elimination, and failing that for any solver. It asks
    again if Krylov steps turn out inaccurate, or stagnate."""

    chain: Chain
    stage: Literal["quick", "not quick", "inaccurate", "stagnated"]

    @property
    def is_large(self) -> bool:
        return self.chain.n_states >= _DISSECTED

    @property
    def after_krylov(self) -> bool:
        return self.stage in ("inaccurate", "stagnated")

    @property
    def is_narrow(self) -> bool:
        """No elimination was quick, yet it looks like a plane, and not like a random graph."""
        n = self.chain.n_states
        return self.stage == "not quick" and (
            n <= _ALWAYS_DIRECT or self.chain._width <= 3 * np.sqrt(n)
        )

    @property
    def is_planar(self) -> bool:
        """One solid component among many small ones only looks narrow on average."""
        largest = np.bincount(self.chain._classes.component).max()
        return bool(self.chain._width * self.chain.n_states / largest <= 3 * np.sqrt(largest))


# An elimination hands over when it passes its budget. A minimum degree suits small strong
# components, and dense fronts suit wide moves.
CHAIN_SOLVERS = Strategy[_Request, Renewal | Krylov](
    Method(
        "multifrontal, in the last chain's order",
        lambda given: given.chain._by_plan(),
        suits=lambda given: given.stage == "quick",
        valid=lambda given: given.chain._plan is not None,
    ),
    Method(
        "GTH without fill-in",
        lambda given: given.chain._in_natural_order(_WITHOUT_FILL),
        suits=lambda given: given.stage == "quick" and given.is_large,
    ),
    Method(
        "multifrontal",
        lambda given: given.chain._by_dissection(_QUICK_FRONTS),
        suits=lambda given: given.stage == "quick" and given.is_large,
        valid=lambda _: COMPILED,
    ),
    Method(
        "GTH",
        lambda given: given.chain._in_natural_order(8, _WORTH_A_TRY),
        suits=lambda given: given.stage == "quick",
    ),
    Method(
        "minimum degree",
        lambda given: given.chain._by_minimum_degree(_WORTH_A_WAIT),
        suits=lambda given: given.is_narrow,
    ),
    Method(
        "multifrontal, with wide fronts",
        lambda given: given.chain._by_dissection(_FRONTS_WORTH_ACCURACY),
        suits=lambda given: given.is_large and (given.is_narrow or given.after_krylov),
        valid=lambda _: COMPILED,
    ),
    Method(
        "minimum degree, for accuracy",
        lambda given: given.chain._by_minimum_degree(_WORTH_ACCURACY),
        suits=lambda given: given.stage == "inaccurate",
    ),
    Method(
        "minimum degree, at any cost",
        lambda given: given.chain._by_minimum_degree(),
        suits=lambda given: given.stage == "stagnated" or (given.is_narrow and given.is_planar),
    ),
    Method(
        "Krylov",
        lambda given: given.chain._by_krylov(),
        suits=lambda given: given.stage == "not quick",
        valid=lambda given: not given.after_krylov,
    ),
)
