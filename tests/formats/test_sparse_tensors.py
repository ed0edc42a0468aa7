"""The `sparse` package's arrays, taken by `from_arrays` and given by `transition_tensor`."""

import os
import subprocess
import sys

import numpy as np
import pytest
import sparse

import structmdp as sm

# A machine that is good, worn or broken. A good one cannot be repaired.
P = np.array([[[0.7, 0.3, 0], [0, 0, 0]], [[0, 0.6, 0.4], [1, 0, 0]], [[0, 0, 1], [0.9, 0.1, 0]]])
COSTS = np.array([[0, np.inf], [2, 5], [9, 7]])
ROWS = P[np.isfinite(COSTS)].tolist()
FORMATS = ["coo", "gcxs", "dok"]


class Subclass(sparse.COO):
    pass


@pytest.mark.parametrize("form", [*FORMATS, Subclass])
def test_each_format_gives_the_model_of_the_dense_array(form):
    tensor = sparse.COO.from_numpy(P)
    tensor = tensor.asformat(form) if form in FORMATS else form(tensor.coords, tensor.data, P.shape)

    model = sm.from_arrays(tensor, COSTS)

    assert model.transitions.toarray().tolist() == ROWS and model.cost.tolist() == [0, 2, 5, 9, 7]


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("fill", [0.0, 4.0, np.inf])
def test_a_cost_that_is_not_stored_is_the_fill_value(form, fill):
    paid = np.where(P > 0, [0.0, 4.0, 10.0], np.inf)  # by next state
    costs = sparse.COO.from_numpy(paid, fill_value=fill).asformat(form)

    model = sm.from_arrays(sparse.COO.from_numpy(P), costs)

    assert model.costs() == pytest.approx(np.array([[1.2, np.inf], [6.4, 0], [10, 0.4]]))


@pytest.mark.parametrize("has_duplicates", [True, False])
def test_repeated_coordinates_add(has_duplicates):
    coords = [[1, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 1]]
    tensor = sparse.COO(coords, [1, 0.25, 0.5, 0.25], (2, 1, 2), has_duplicates=has_duplicates)

    assert sm.from_arrays(tensor, [0, 1]).transitions.toarray().tolist() == [[0.5, 0.5], [1, 0]]


def ring(n, actions, dtype=np.int64):
    """Action a moves a + 1 places on."""
    state, action = np.divmod(np.arange(n * actions), actions)
    coords = np.array([state, action, (state + action + 1) % n], dtype=dtype)
    return sparse.COO(coords, np.ones(n * actions), (n, actions, n))


@pytest.mark.parametrize(("n", "dtype"), [(200, np.uint8), (300_000, np.int32)])
def test_a_tensor_is_never_made_dense_nor_do_its_coordinates_overflow(n, dtype):
    tensor = ring(n, 3, dtype)  # the larger would take 2 TB

    model = sm.from_arrays(tensor, sparse.full(tensor.shape, 2.0))

    assert (model.cost == 2).all() and model.transitions.indices[-3:].tolist() == [0, 1, 2]
    assert np.array_equal(model.transition_tensor().coords, tensor.coords)


def test_what_is_amiss_is_refused_before_anything_is_made_dense():
    tensor, ones = ring(300_000, 2), np.ones(300_000)
    action_first = tensor.transpose((1, 0, 2))
    outside = sparse.COO([[0, 0], [0, 1], [0, 0]], [1.0, 1.0], (2, 2, 2))
    outside.coords[1, 1] = 2

    for arguments, options, cause in [
        ((action_first, ones), {}, r"action comes first, pass list\(transitions\)"),
        ((tensor, action_first), {}, "costs has shape"),
        ((tensor, ones), {"allowed": tensor}, "allowed must be"),
        ((sparse.full(tensor.shape, 1 / 300_000), ones), {}, "fill_value=0"),
        ((outside, [0, 0]), {}, "out of the range"),
    ]:
        with pytest.raises(sm.InputError, match=cause):
            sm.from_arrays(*arguments, **options)
    assert sm.from_arrays(list(action_first), ones).transitions.indices[:2].tolist() == [1, 2]


@pytest.mark.parametrize("rewards", [False, True])
def test_a_models_tensor_goes_round_with_its_forbidden_actions(rewards):
    model = sm.from_arrays(P, -COSTS if rewards else COSTS, rewards=rewards)

    tensor = model.transition_tensor()
    again = sm.from_arrays(tensor, model.sign * model.costs(), rewards=rewards)

    assert isinstance(tensor, sparse.COO) and np.array_equal(tensor.todense(), P)
    assert again.fingerprint == model.fingerprint
    tensor.data[:] = 0
    assert model.transitions.toarray().tolist() == ROWS


def test_a_coupled_models_tensor_is_the_product_of_its_components():
    machine = sm.from_arrays(P, COSTS, actions=["run", "repair"])
    model = sm.Coupled([machine] * 2, [sm.Budget(["repair"], 1)])

    tensor = model.transition_tensor()

    for number, (a, b) in enumerate(model.actions):
        factors = (P[:, machine.action_number(own)] for own in (a, b))
        assert tensor.todense()[:, number] == pytest.approx(np.kron(*factors))
    assert sm.solve(sm.from_arrays(tensor, model.costs())).gain == pytest.approx(
        sm.solve(model).gain
    )


def test_sparse_is_not_imported_until_it_is_needed():
    code = "import sys, structmdp as sm; sm.solve(sm.from_arrays([[[1.0]]], [1]))"
    code += "; assert 'sparse' not in sys.modules"
    plain = {"NUMBA_DISABLE_JIT": "1"}  # numba itself imports it before it compiles anything
    subprocess.run([sys.executable, "-c", code], env=os.environ | plain, check=True)
