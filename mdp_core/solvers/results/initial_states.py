"""An answer from several initial states with no distribution stands only if they agree on it."""

import numpy as np

from mdp_core.model.initial_states import is_start_open, require_start
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.evaluation import Evaluation

_ALIKE = 1e-7  # relatively, as for a query


def require_one_answer(result: Evaluation) -> None:
    if not is_start_open(model := result.model):
        return
    if isinstance(result, ConstrainedSolution):
        require_start(model, "Limits hold on average from the start")
    by_state = result.state_gains if result.is_average else result.state_values
    answers = np.asarray(by_state, dtype=float)[model.initial.states]
    low, high = answers.min(), answers.max()
    if high - low > _ALIKE * max(-low, high) + 2 * (result.upper - result.lower):
        require_start(model, f"The answer depends on the start, from {low:.10g} to {high:.10g}")
