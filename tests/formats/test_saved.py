import json
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm

CASES = Path(__file__).parents[1] / "data" / "cases"


@dataclass(frozen=True)
class Spot:
    place: str
    share: Fraction


def odd_labels():
    a, b = Spot("a", Fraction(1, 3)), Spot("<b>", Fraction(2, 3))
    return sm.build(a, [(1, None), "x"], lambda s, act: [(1, b if s == a else a, act == "x")])


MODELS = {
    "coupled": lambda: sm.builtin("costly-channels")(),
    "rewards": lambda: sm.builtin("admission")().uniformise(),
    "multichain": lambda: sm.read_model(CASES / "multichain.csv"),
    "odd labels": odd_labels,
}


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("name", MODELS)
def test_a_saved_solution_comes_back_whole(tmp_path, name, discount):
    solution = sm.solve(MODELS[name](), discount=discount)
    sm.save_solution(solution, tmp_path / "s.npz")
    loaded = sm.load_solution(tmp_path / "s.npz")

    assert loaded.to_frame().equals(solution.to_frame())
    assert (loaded.lower, loaded.upper, loaded.stop) == (
        solution.lower,
        solution.upper,
        solution.stop,
    )
    assert sm.solve(loaded.model, discount=discount).objective == pytest.approx(solution.objective)


def test_a_saved_model_keeps_its_exact_numbers(tmp_path):
    model = sm.builtin("replacement")(wearing=0.7)
    sm.save_solution(sm.solve(model), tmp_path / "s.npz")

    assert Fraction(3, 10) in sm.load_solution(tmp_path / "s.npz").model.rational().probability


def test_check_and_report_take_a_saved_result_without_solving(cli, tmp_path, monkeypatch):
    sm.save_solution(sm.solve(sm.builtin("replacement")()), tmp_path / "s.npz")
    monkeypatch.setattr(
        "mdp_core.solvers.unconstrained.optimum", lambda *_: pytest.fail("it solved again")
    )
    found = cli("check", tmp_path / "s.npz", "--json").json

    assert any("replace" in row["property"] and row["verdict"] == "holds" for row in found)
    assert cli("report", tmp_path / "s.npz", "--out", tmp_path / "r.html").exit_code == 0
    assert cli("report", tmp_path / "s.npz", "--set", "price=3").exit_code == 2


def test_a_damaged_newer_or_pickled_file_is_refused(tmp_path):
    path = tmp_path / "s.npz"
    sm.save_solution(sm.solve(sm.builtin("replacement")()), path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    header = json.loads(arrays["header"].tobytes())
    successors = header["model"]["mdps"][0]["transitions"][1]
    newer = np.frombuffer(json.dumps(header | {"version": 4}).encode(), np.uint8)

    for changes, cause in [
        ({"header": newer}, "version 4"),
        ({header["h"]: np.array([{}], dtype=object)}, "pickle"),
        ({successors: arrays[successors] + 100}, "damaged"),
        ({header["model"]["mdps"][0]["initial"][1]: np.array([0.5, 0.5])}, "damaged"),
    ]:
        np.savez(path, **arrays | changes)
        with pytest.raises(sm.InputError, match=cause):
            sm.load_solution(path)
    path.write_bytes(whole[:-200])
    with pytest.raises(sm.InputError, match="damaged"):
        sm.load_solution(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    solution, path = sm.solve(odd_labels()), tmp_path / "s.npz"
    path.write_text("old")

    def full(file, array, **options):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(sm.InputError, match="No space"):
        sm.save_solution(solution, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_solve_that_crashes_resumes_from_its_checkpoint(tmp_path):
    model, path = sm.builtin("replacement")(), tmp_path / "run.checkpoint"
    cold = sm.solve(model, method="rvi")

    def crash(now):
        if now.iteration == cold.iterations // 2:
            raise RuntimeError("power cut")

    with pytest.raises(RuntimeError):
        sm.solve_with_checkpoint(model, path, every=0, method="rvi", progress=crash)
    with pytest.raises(sm.InputError, match="another model"):
        sm.solve_with_checkpoint(sm.builtin("replacement")(price=3), path)
    resumed = sm.solve_with_checkpoint(model, path, method="rvi")

    assert resumed.gain == pytest.approx(cold.gain)
    assert resumed.iterations == cold.iterations - cold.iterations // 2 + 1
    assert not path.exists()


def test_a_constrained_result_keeps_its_limits(cli, tmp_path):
    model = sm.build(0, [0, 1], lambda s, a: [(1, 0, {"wait": 1 - a, "power": a})])
    sm.save_solution(sm.solve(model, subject_to={"power": 5}), path := tmp_path / "slack.npz")
    loaded = sm.load_solution(path)

    assert loaded.subject_to == {"power": 5} and loaded.averages == {"power": 1}
    assert cli("solve", path, "--json").json["subject_to"] == {"power": 5}
