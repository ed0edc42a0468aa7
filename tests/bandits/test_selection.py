import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import structmdp as sm
from structmdp.kernels import assign, highest


def scratch(columns):
    return np.zeros((5, columns)), np.zeros((2, columns), dtype=np.int64)


def test_assign_agrees_with_scipy_on_negative_and_forbidden_pairs():
    rng, refused = np.random.default_rng(0), 0
    for rows, columns in [(1, 1), (2, 2), (3, 7), (8, 8), (14, 30)] * 30:
        score, chosen = rng.normal(size=(rows, columns)), np.zeros(rows, dtype=np.int64)
        score[rng.random(score.shape) < 0.4] = -np.inf
        try:
            best = linear_sum_assignment(score, maximize=True)[1]
        except ValueError:
            refused += 1
            with pytest.raises(sm.InputError, match="No assignment"):
                assign(score, chosen, *scratch(columns))
        else:
            assign(score, chosen, *scratch(columns))
            assert chosen.tolist() == best.tolist()

    assert 10 < refused < 100


def test_highest_takes_a_score_of_minus_infinity_last():
    chosen = np.full(3, 99)
    highest(np.array([-np.inf, 2.0, -np.inf, 1.0]), chosen, 0.0)

    assert chosen.tolist() == [1, 3, 0]


@pytest.mark.parametrize(
    "call",
    [
        lambda chosen: highest(np.zeros(1), chosen, 0.0),
        lambda chosen: assign(np.zeros((2, 1)), chosen, *scratch(1)),
        lambda chosen: assign(np.zeros((3, 3)), chosen, *scratch(3)),
        lambda chosen: assign(np.zeros((2, 3)), chosen, *scratch(2)),
        lambda chosen: assign(np.full((2, 3), np.nan), chosen, *scratch(3)),
    ],
)
def test_arrays_that_do_not_fit_are_refused(call):
    with pytest.raises(sm.InputError):
        call(np.zeros(2, dtype=np.int64))
