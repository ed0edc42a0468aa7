import os
import signal
from pathlib import Path

import pandas as pd
import pytest

import structmdp as sm

SENSOR = Path(__file__).parents[2] / "models" / "examples" / "sensor.py"
GRID = {"success": [1, 0.5], "price": list(range(1, 19))}


def sensor(success, price):
    def step(age, action):
        chance = success * (action == "send")
        yield chance, 1, {"age": age, "energy": price * (action == "send")}
        yield 1 - chance, min(age + 1, 20), {"age": age, "energy": price * (action == "send")}

    return sm.build(1, ["wait", "send"], step)


def run(family=sensor, grid=GRID, executor=None, **options):
    columns = {"energy": "energy", "waits": lambda s: list(s.policy.values()).count("wait")}
    return sm.sweep(family, grid, columns=columns, executor=executor or sm.Executor(), **options)


def search_and_simulate(executor):
    domain = {"success": sm.verify.Between(0.3, 1), "price": sm.verify.Integers(0, 30)}
    claim = sm.verify.Claim(
        "The gain is below 9.",
        domain=domain,
        check=lambda success, price: sm.solve(sensor(success, price)).gain < 9,
    )
    verdict = claim.run(executor=executor)
    runs = sm.simulate(sensor(0.5, 1), lambda age: "send", steps=200, runs=4, executor=executor)
    assert verdict.fails
    return verdict.counterexample.parameters, runs.means.tolist()


@pytest.fixture(scope="module")
def table():
    return run()


def test_a_sweep_has_the_closed_form_gains(table):
    sure = table[table.success == 1]
    expected = [min((k + 1) / 2 + price / k for k in range(1, 20)) for price in GRID["price"]]

    assert sure.gain.tolist() == pytest.approx(expected)
    assert sure.energy.tolist() == pytest.approx((sure.price / (sure.waits + 1)).tolist())


def test_warm_starts_save_iterations(table):
    cold = sum(
        sm.solve(sensor(p, price)).iterations for p, price in table[["success", "price"]].values
    )

    assert table.iterations.sum() < cold


def test_a_failing_point_is_a_row_with_its_error():
    columns = {"inverse": lambda s: 1 / (round(s.gain) - 2)}
    grid = {"success": [1, 2, 0.1]}
    rows = sm.sweep(sensor, grid, fixed={"price": 1}, columns=columns, executor=sm.Executor())

    assert "ZeroDivisionError" in rows.error[0]
    assert rows.gain[0] == pytest.approx(2)
    assert "negative" in rows.error[1]
    assert rows.converged.tolist() == [True, False, True]
    assert rows.error[2] == ""


def test_an_interrupted_sweep_resumes(table, tmp_path):
    journal, seen = tmp_path / "progress", []

    def stop(done, total):
        if done >= 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(resume=journal, progress=stop)
    with journal.open("a") as file:
        file.write('{"12": {"gain": 1')
    with pytest.raises(sm.InputError, match="not the progress of this sweep"):
        run(resume=journal, discount=0.5)
    resumed = run(resume=journal, progress=lambda done, total: seen.append(done))

    assert seen[0] > 12
    pd.testing.assert_frame_equal(resumed, table, check_exact=True)


def test_ctrl_c_inside_a_solve_stops_the_sweep_and_is_not_a_result(tmp_path, monkeypatch):
    def ctrl_c(progress, sign):
        def report(bracket, h):
            raise KeyboardInterrupt

        return report

    monkeypatch.setattr("mdp_core.solvers.unconstrained.reporter", ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        run(resume=tmp_path / "progress", method="rvi")
    assert len((tmp_path / "progress").read_text().splitlines()) == 1


def test_processes_give_the_same_table_and_outlive_a_fatal_point(table):
    def fatal(success, price):
        if price == 99:
            os._exit(1)
        return sensor(success, price)

    with sm.Executor(2) as executor:
        pd.testing.assert_frame_equal(run(executor=executor), table, check_exact=True)
        assert search_and_simulate(executor) == search_and_simulate(None)
        with pytest.raises(ZeroDivisionError):
            executor.map(lambda x: 1 / x, [1, 0, 2])
        rows = run(fatal, {"success": [1], "price": [1, 99, 2]}, executor)

    assert ["died" in error for error in rows.error] == [False, True, False]
    assert rows.gain[[0, 2]].tolist() == pytest.approx([2, 2.5])


def test_a_dask_cluster_gives_the_same_table_though_a_worker_is_killed(table, tmp_path):
    distributed = pytest.importorskip("distributed")
    flag = tmp_path / "killed"

    def kills_once(success, price):
        if (success, price) == (0.5, 5) and not flag.exists():
            flag.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return sensor(success, price)

    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        sm.Executor(scheduler=cluster.scheduler_address) as executor,
    ):
        rows = run(kills_once, executor=executor)
        assert search_and_simulate(executor) == search_and_simulate(None)

    assert int(flag.read_text()) != os.getpid()
    pd.testing.assert_frame_equal(rows, table, check_exact=True)


def test_the_command_writes_a_table_and_a_plot(cli, tmp_path):
    done = cli(
        *("sweep", f"{SENSOR}:sensor", "--over", "price=2:8:3", "--over", "success=0.8:1:0.1"),
        *("--column", "energy", "--column", f"{SENSOR}:threshold", "--workers", 2, "--json"),
        *("--out", tmp_path / "t.csv", "--plot", tmp_path / "t.png", "--y", "threshold"),
    )
    rows = pd.read_csv(tmp_path / "t.csv")

    assert done.exit_code == 0
    assert [row["success"] for row in done.json[:3]] == [0.8, 0.9, 1]
    assert rows[rows.success == 1].threshold.tolist() == [2, 3, 4]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["t.csv", "t.png"]


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (["--over", "prize=1,2"], 2, "Its parameters are"),
        (["--over", "price=5:1"], 2, "0 values"),
        (["--over", "price=1:2:0"], 2, "START:STOP:STEP"),
        (["--over", "price=1", "--out", "t.xlsx"], 2, ".csv or .tex"),
        (["--over", "price=1", "--discount", "1.5"], 2, "discount"),
        (["--over", "wearing=0.5,1.5"], 1, "wearing=1.5"),
    ],
)
def test_the_command_names_what_is_wrong(cli, arguments, code, cause):
    done = cli("sweep", "replacement", "--workers", 1, *arguments)

    assert done.exit_code == code
    assert cause in done.stdout + done.stderr
