"""What every writer needs of a model: one flat MDP, with its labels as text."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from mdp_core.model import MDP, Vector
from mdp_core.model.kinds import BuiltModel
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.criteria.canonicalisation import finite
from mdp_core.solvers.pomdp.arms import is_fine


def with_rate(model: BuiltModel, uniformised: bool) -> tuple[MDP, float | None]:
    """For a file: the MDP, and its uniformisation rate unless only its steps are wanted."""
    mdp = as_mdp(model, uniformised=True)
    rate = None if uniformised else _rate(mdp)
    if rate and mdp.clock and mdp.clock.durations is not None:
        raise _timeless("A file has no place for a semi-Markov model's durations", rate)
    return mdp, rate


def as_mdp(model: BuiltModel, uniformised: bool) -> MDP:
    """For a tool that counts steps, which takes continuous time only if `uniformised`."""
    for part in (whole := finite(model)).components:
        if part.interpolated and part.beliefs and part.beliefs.is_chosen and not is_fine(whole):
            raise InputError(
                "This POMDP reaches more beliefs than its model lists, so the model's optimum is "
                "too good. To export a grid of beliefs all the same, build it with grid=."
            )
    mdp = whole.flatten()
    if not uniformised and (rate := _rate(mdp)):
        raise _timeless("The model is in continuous time, and that tool counts steps", rate)
    return mdp


def _rate(mdp: MDP) -> float | None:
    return float(mdp.clock.rate) if mdp.clock and mdp.clock.real_time else None


def _timeless(cause: str, rate: float) -> InputError:
    return InputError(
        f"{cause}. For the uniformised model, with {rate:.10g} steps to a unit of time, give "
        "uniformised=True, or --uniformised. Its averages are this model's; its totals and "
        "discounts go by steps."
    )


def named_parts(mdp: MDP) -> Mapping[str, Vector]:
    """The cost parts, if they have names of their own and add up to what is optimised."""
    total = sum(mdp.cost_parts.values())
    is_sum = np.allclose(total, mdp.sign * mdp.cost, rtol=1e-12, atol=0)
    return mdp.cost_parts if is_sum and mdp.parts not in (("cost",), ("reward",)) else {}


def label_texts(labels: Sequence[Hashable], what: str) -> list[str]:
    texts = [",".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]
    if len({text.strip() for text in texts} - {""}) < len(texts):
        raise InputError(f"Cannot export: as text, some {what} are blank or alike. Rename them.")
    return texts


def state_columns(mdp: MDP) -> dict[str, list[object]]:
    """Each state's cells: its label under the name "", or its variables, or both."""
    space = mdp.states
    columns: dict[str, list[object]] = {}
    if space.variables != ("state",):
        columns = {name: space.column(name).tolist() for name in space.variables}
    told_apart = len({tuple(map(str, cells)) for cells in zip(*columns.values(), strict=True)})
    if isinstance(space[0], str) or told_apart < space.size:
        return {"": [*label_texts(list(space), "states")], **columns}
    return columns


def initial_states(mdp: MDP) -> dict[int, float]:
    states, weights = mdp.initial
    return dict(
        sorted(zip(states[weights > 0].tolist(), weights[weights > 0].tolist(), strict=True))
    )


def outcomes(mdp: MDP, row: int) -> Iterator[tuple[int, float]]:
    """A row's next states and their probabilities."""
    p = mdp.transitions
    entries = slice(p.indptr[row], p.indptr[row + 1])
    return zip(p.indices[entries].tolist(), p.data[entries].tolist(), strict=True)
