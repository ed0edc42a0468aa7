"""What a solve across ranks sends in a sweep, worked out: `python -m benchmarks.traffic`."""

import structmdp as sm
from mdp_core.operators.bracket import AVERAGE
from mdp_core.solvers.mpi.parts import layout_of


def borrowed_bytes(model: sm.Coupled, ranks: int) -> list[int]:
    layout, sweep = layout_of(model, AVERAGE, ranks)
    return [8 * layout.span * len(layout.borrowed(rank, sweep.reads)) for rank in range(ranks)]


if __name__ == "__main__":
    for users, ranks in [(7, 2), (7, 4), (9, 8), (10, 32), (10, 100)]:
        each = borrowed_bytes(sm.builtin("costly-channels")(users=users), ranks)
        print(
            f"{users} users, {ranks} ranks: {sum(each) / 1e9:.3g} GB, {max(each) / 1e9:.3g} to one"
        )
