"""What a user's script holds reaches the workers, and a lost cluster is explained."""

import contextlib
import functools
import time

import pytest

import structmdp as sm
from samples import sensor

SCRIPT = """
import functools

import structmdp as sm


@functools.cache
def penalty(age):
    return 1 if age == 1 else penalty(age - 1) + 2 * age - 1  # age², by recursion


class Link:
    @functools.cached_property
    def cap(self):
        return self.twice(2) + 1

    @functools.lru_cache(maxsize=4)
    def twice(self, x):
        return 2 * x


def model(price=3):
    def step(age, action):
        if action == "send":
            yield 1, 1, penalty(age) + price
        else:
            yield 1, min(age + 1, Link().cap), penalty(age)

    return sm.build(1, ["wait", "send"], step)


@functools.cache
def cached(price=3):
    return model(price)


@sm.family
def declared(price=3):
    return model(price)
"""
GAINS = [2, 5.5]  # a price of 1 is paid in every slot, and one of 6 in every second: (1 + 4 + 6)/2


@pytest.fixture
def script(tmp_path):
    (path := tmp_path / "cached_model.py").write_text(SCRIPT, encoding="utf-8")
    return path


@pytest.mark.parametrize("workers", [1, 2])
def test_the_command_sweeps_a_model_with_cached_functions(cli, script, workers):
    options = "--over", "price=1,6", "--workers", workers, "--out", script.with_suffix(".csv")
    done = cli("sweep", f"{script}:model", *options, "--json")

    assert [row["gain"] for row in done.json] == pytest.approx(GAINS)


def test_a_scripts_decorated_functions_go_to_workers_and_come_back(script):
    from structmdp.cli.loading import load_function

    with sm.Executor(2) as executor:
        for name in ("cached", "declared"):
            family = load_function(f"{script}:{name}")
            table = sm.sweep(family, {"price": [1, 6]}, executor=executor)
            assert table.gain.tolist() == pytest.approx(GAINS)
        (model,) = executor.map(family, [1])
        local = functools.cache(lambda x: x + 1)
        assert executor.map(local, [1]) == [2]

    assert sm.solve(model.origin.rebuild(price=6)).gain == pytest.approx(GAINS[1])


def test_a_journal_knows_a_function_that_is_a_parameter(tmp_path):
    def power(exponent):
        return functools.cache(lambda x: x**exponent)

    def sweep(price_of):
        solved = []
        table = sm.sweep(
            lambda size, price_of: sensor(1, price_of(size)),
            {"size": [1, 2]},
            fixed={"price_of": price_of},
            executor=sm.Executor(),
            resume=tmp_path / "journal",
            progress=lambda done, total: solved.append(done),
        )
        return table.gain.tolist(), solved

    first, again = power(2), power(2)  # at two addresses, as in two runs

    assert sweep(first) == (pytest.approx([2, 10 / 3]), [1, 2])
    assert sweep(again) == (pytest.approx([2, 10 / 3]), [])
    for other in (power(3), lambda x: x**4):  # their first point's model is the same
        with pytest.raises(sm.InputError, match="not the progress of this sweep"):
            sweep(other)


def test_a_scheduler_that_closes_is_named_and_finished_points_are_kept(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    journal, solved = tmp_path / "journal", []

    def stalls(price):
        """On a Dask worker, the second point lasts until the worker is told to close."""
        with contextlib.suppress(ValueError):  # not on one
            for _ in range(600):
                if price == 1 or distributed.get_worker().status.name != "running":
                    break
                time.sleep(0.05)
        return sensor(1, price)

    def sweep(executor, progress):
        grid = {"price": [1, 4]}
        return sm.sweep(stalls, grid, executor=executor, resume=journal, progress=progress)

    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, processes=False, protocol="tcp://", **local
        ) as cluster,
        sm.Executor(scheduler=cluster.scheduler_address) as executor,
        pytest.raises(sm.InputError, match=r"scheduler at tcp://127\.0\.0\.1.* was lost"),
    ):
        sweep(executor, lambda *_: cluster.close())
    table = sweep(sm.Executor(), lambda done, total: solved.append(done))

    assert solved == [2]
    assert table.gain.tolist() == pytest.approx([2, 10 / 3])
