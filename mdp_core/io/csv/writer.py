"""Writing a model as CSV."""

from collections.abc import Iterator

from mdp_core.io.export import initial_states, label_texts, named_parts, outcomes, state_columns
from mdp_core.io.input_files import PathLike
from mdp_core.io.result_tables import write_table
from mdp_core.model import MDP
from mdp_core.model.initial_states import require_start


def write_csv(mdp: MDP, rate: float | None, path: PathLike) -> None:
    require_start(mdp, "A CSV file holds the initial distribution")
    kind = "cost" if mdp.sign == 1 else "reward"
    costs = {f"{kind}.{name}": part for name, part in named_parts(mdp).items()}
    costs = costs or {kind: mdp.sign * mdp.cost + 0.0}
    columns, actions = state_columns(mdp), label_texts(mdp.actions, "actions")
    cells = list(zip(*columns.values(), strict=True))
    starts = initial_states(mdp)
    start, more = next(iter(starts)), {"uniformisation_rate": [rate] * len(cells)} if rate else {}
    if len(starts) > 1:
        more["initial_probability"] = [starts.get(state, 0) for state in range(len(cells))]

    def rows() -> Iterator[list[object]]:
        for state in [start, *range(start), *range(start + 1, mdp.n_states)]:
            for row in range(mdp.first_row[state], mdp.first_row[state + 1]):
                pair = [*cells[state], actions[mdp.row_action[row]]]
                paid = [float(cost[row]) for cost in costs.values()]
                paid += [column[state] for column in more.values()]
                for target, probability in outcomes(mdp, row):
                    yield [*pair, *cells[target], probability, *paid]

    source = [f"state.{name}".removesuffix(".") for name in columns]
    header = [*source, "action", *(f"next_{name}" for name in source), "probability", *costs]
    write_table(path, [*header, *more], rows())
