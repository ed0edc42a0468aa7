"""Every threaded kernel gives on several threads, to the last bit, what it gives on one."""

import sys
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import structmdp as sm
from mdp_core.linalg.poisson import Chain
from mdp_core.runtime import threads
from samples import random_component, random_graph, sensor

BUDGETS = [sm.Budget(["a"], 1), sm.Budget(["a", "b"], 2)]


def sparse(rng, **options):
    p, cost = random_graph(rng, 15_000)
    return sm.solve(sm.from_arrays(p, cost), **options)


def coupled(rng, **options):
    parts = [random_component(rng, n) for n in (18, 20, 21, 22)]  # long enough to overlap
    return sm.solve(sm.Coupled(parts, BUDGETS), **options)


def identical(rng):
    return sm.solve(sm.Coupled([sensor(cap=6)] * 7, [sm.Budget(["send"], 2)]))


CASES = {
    "sparse": (sparse, {}, {"scan", "sparse_rows", "modified_policy_iteration"}),
    "sparse, discounted": (
        sparse,
        {"discount": 0.9},
        {"scan", "sparse_rows", "modified_policy_iteration"},
    ),
    "coupled": (coupled, {}, {"tensor_product", "anderson"}),
    "ages": (
        lambda rng: sm.solve(sm.builtin("costly-channels")(users=5, ages=8)),
        {},
        {"tensor_product"},
    ),
    "identical": (identical, {}, {"multisets"}),
}


@pytest.mark.parametrize("case", CASES)
def test_threads_do_not_change_the_answer(case, monkeypatch):
    solve, options, modules = CASES[case]
    ran_on = defaultdict(set)

    class Watched(ThreadPoolExecutor):
        def submit(self, task, *run):
            def watched():
                ran_on[task.__module__.rpartition(".")[2]].add(threading.current_thread())
                return task(*run)

            return super().submit(watched)

    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 100)  # so that small models are shared out
    with Watched(2) as pool:
        monkeypatch.setattr(threads, "_pool", lambda: pool)
        monkeypatch.setattr(threads, "thread_count", lambda: 1)
        alone = solve(np.random.default_rng(0), **options)
        q = alone.q()
        assert not ran_on
        monkeypatch.setattr(threads, "thread_count", lambda: 3)
        shared = solve(np.random.default_rng(0), **options)
        assert np.array_equal(shared.q(), q)

    assert modules <= ran_on.keys()
    assert len(set.union(*ran_on.values()) - {threading.current_thread()}) == 2
    assert alone.converged
    assert (shared.lower, shared.upper) == (alone.lower, alone.upper)
    assert np.array_equal(shared.h, alone.h)
    assert np.array_equal(shared.policy.actions_taken, alone.policy.actions_taken)


def test_a_slow_thread_leaves_the_other_pieces_to_the_rest(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    monkeypatch.setattr(threads, "most_threads", lambda: 2)
    monkeypatch.setattr(threads, "_pool", threads._pool.__wrapped__)
    rest_is_done = threading.Event()

    def task(owner, start, stop):
        if stop == 100:
            rest_is_done.set()
        assert start or rest_is_done.wait(10)
        return start, stop, owner

    done = sorted(threads.in_turns(task, 100, sys.maxsize))

    assert [item for start, stop, _ in done for item in range(start, stop)] == [*range(100)]
    assert done[0][1] < 10 and done[0][2] not in {owner for _, _, owner in done[1:]}


def test_slices_run_at_once_and_all_end_before_an_error_is_raised(monkeypatch):
    together, ended = threading.Barrier(3, timeout=60), []

    def task(start, stop):
        together.wait()
        if start == 0:
            raise KeyboardInterrupt
        threading.Event().wait(0.05)
        ended.append((start, stop))

    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    monkeypatch.setattr(threads, "most_threads", lambda: 3)
    monkeypatch.setattr(threads, "_pool", threads._pool.__wrapped__)
    with pytest.raises(KeyboardInterrupt):
        threads.in_parallel(task, 10, sys.maxsize)

    assert sorted(ended) == [(3, 6), (6, 10)]


def test_the_threads_of_the_blas_do_not_change_krylov_steps():
    p, cost = random_graph(np.random.default_rng(0), 30_000)
    model = sm.from_arrays(p, cost)

    def bias(count):
        with threadpool_limits(count, "blas"):
            return Chain(model.chain(np.zeros(30_000, int))).solve(model.costs()[:, 0])[1]

    assert np.array_equal(bias(1), bias(2))


def test_the_blas_gets_its_threads_back_when_the_last_solve_ends():
    def fewest():
        return min(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")

    first, second = threads.one_blas_thread(), threads.one_blas_thread()
    with threadpool_limits(2, "blas"):
        before = fewest()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        during = fewest()
        second.__exit__(None, None, None)

        assert (during, fewest()) == (1, before)
