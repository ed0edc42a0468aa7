"""What was found of the caps' effect on an answer, and how that is said."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from mdp_core.model.caps import Cap, TailCap
from mdp_core.runtime.display import number_text

MATTERS = 1e-3  # a relative move that is worth a warning
_ABANDONED = 1 - 1e-6
_SUSPECT = 1e-5  # tuned: a share at the cap has hidden a move of over 50 times its size
Status = Literal["no caps", "settled", "unsettled", "unstable", "not measured"]


def caps_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())


def _percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


@dataclass(frozen=True)
class Truncation:
    """The measured truncation error: `status` says how the answer behaved as the caps grew, and
    `larger` is its last value.

    `mass` and `cost` are the shares of the time and of the cost at each variable's cap. For
    the tail of a law, they are the probability that was cut off, and an estimate of its cost.
    """

    status: Status
    caps: Mapping[str, Cap] = field(default_factory=dict)
    mass: Mapping[str, float] = field(default_factory=dict)
    cost: Mapping[str, float] = field(default_factory=dict)
    own: float = math.nan  # the answer; of several numbers, the one that moves most
    larger: float | None = None
    larger_caps: Mapping[str, Any] = field(default_factory=dict)
    larger_values: Sequence[float] = field(default=(), repr=False)  # each of several numbers, there
    move: float | None = None  # from `own` to `larger`, relatively
    error: float = 0.0  # the move, and an estimate of what is still to come
    subject: str = "the answer"
    reason: str = ""  # what stands in the place of `larger`
    chosen: bool = False  # the caps were left to us

    @property
    def matters(self) -> bool:
        if self.status == "not measured":
            return max([*self.mass.values(), *self.cost.values()], default=1) >= _SUSPECT
        return self.error >= 0.9 * MATTERS  # with a margin, since it is an estimate

    def __str__(self) -> str:
        if self.status in ("no caps", "not measured"):
            return f"{self.status}: {self.reason}" if self.reason else self.status
        if self.larger is None or self.move is None:
            return f"{self.status}: {self.reason}"
        there = f"{number_text(self.larger, 7)} at {caps_text(self.larger_caps)}"
        if self.status == "unstable":
            return f"unstable: {self.subject} grows with the cap, to {there}"
        if self.status == "settled" and self.move < 1e-6:
            return f"settled: no move at {caps_text(self.larger_caps)}"
        way = "higher" if self.larger > self.own else "lower"
        change = f"{_percent(self.move)} {way}" if self.move < math.inf else way
        going = "" if self.status == "settled" else ", and still moving"
        return f"{self.status}: {self.subject} is {there}, {change}{going}"

    @property
    def warning(self) -> str | None:
        """What to tell the user, if the caps matter."""
        if not self.matters:
            return None
        names = " and ".join(sorted({self.caps[v].parameter for v in self._variables}))
        tails = bool(self._suspect_tails)
        advice = " or ".join([f"raise {names}"] * bool(names) + ["lower tail"] * tails)
        advice = f"{advice[:1].upper()}{advice[1:]}."
        found = str(self).partition(": ")[2]
        if self.status == "unstable":
            return f"It is unstable: {found}. Without the caps it may be infinite.{self._at_cap()}"
        if self.status == "not measured":
            return f"What the caps do was not measured: {found}.{self._at_cap()} {advice}"
        if self.chosen:
            wanted = [f"a larger {names}"] * bool(names) + ["a smaller tail"] * tails
            way_out = f"It may be infinite; or else set {' or '.join(wanted)}."
            return f"No caps were found at which it settles: {found}. {way_out}"
        own = f"{self.subject[0].upper()}{self.subject[1:]}, {number_text(self.own, 7)},"
        found = found.replace(self.subject, "it", 1)
        return f"{own} depends on the cap: {found}.{self._at_cap()} {advice}"

    @property
    def _variables(self) -> list[str]:
        return [name for name, cap in self.caps.items() if not isinstance(cap, TailCap)]

    @property
    def _suspect_tails(self) -> dict[str, TailCap]:
        """Those that cut off much; or all, if no variable is at its cap enough to be the cause."""
        shares = (own.get(v, 1) for v in self._variables for own in (self.mass, self.cost))
        least = _SUSPECT if max(shares, default=0) >= _SUSPECT else 0
        return {
            name: cap
            for name, cap in self.caps.items()
            if isinstance(cap, TailCap) and cap.beyond >= least
        }

    def _at_cap(self) -> str:
        tails = self._suspect_tails.items()
        cut = (f" The {name} is cut where {cap.beyond:.2g} lies beyond." for name, cap in tails)
        return self._variable_at_cap() + "".join(cut)

    def _variable_at_cap(self) -> str:
        variables = [v for v in self._variables if v in self.mass]
        if stuck := sorted(v for v, mass in self.mass.items() if mass >= _ABANDONED):
            where = " and ".join(f"{v} at {self.caps[v].value}" for v in stuck[:3])
            more = f", and {len(stuck) - 3} more," if len(stuck) > 3 else ""
            return f" The policy leaves {where}{more} for ever, which only a cap makes cheap."
        if not any(self.mass[v] for v in variables):
            return ""
        worst = max(variables, key=lambda v: max(self.mass[v], self.cost[v]))
        # A variable with a second cap may be at either.
        where = (
            "a cap" if self.caps.keys() - {*self.mass} else f"its cap of {self.caps[worst].value}"
        )
        return (
            f" {worst} is at {where} for {_percent(self.mass[worst])} "
            f"of the time and {_percent(self.cost[worst])} of the cost."
        )

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        keys = "status", "larger", "larger_caps", "move", "chosen"
        return {key: getattr(self, key) for key in keys} | {"summary": str(self)}

    def packed(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def unpacked(cls, packed: dict[str, Any]) -> Truncation:
        caps = {v: (TailCap if "tail" in cap else Cap)(**cap) for v, cap in packed["caps"].items()}
        return replace(cls(**packed), caps=caps)


NO_CAPS = Truncation("no caps")
