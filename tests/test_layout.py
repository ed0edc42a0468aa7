"""Papers stand on the public package alone. import-linter holds their imports."""

import ast
import json
import re
import shutil
import subprocess
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import structmdp as sm
import surface

MODELS = Path(__file__).parents[1] / "models/mdp_models"


def test_every_public_name_can_be_imported():
    from structmdp.verify import Claim

    assert Claim is sm.verify.Claim
    assert all(getattr(sm, name) is not None for name in sm.__all__)


def test_the_public_package_loads_no_paper():
    code = (
        "import sys, structmdp as sm; [getattr(sm, name) for name in sm.__all__];"
        "assert 'mdp_models' not in sys.modules; sm.builtin('routing');"
        "assert 'mdp_models' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_papers_read_only_promised_attributes():
    engine = {name for one in surface.specimens().values() for name in dir(one)}
    others = [np, np.ndarray, sparse.csr_array, dict, list, str, surface.Age, sm, sm.policies]
    allowed = {
        name for names in [*surface.promised().values(), *map(dir, others)] for name in names
    }
    for folder in (path for path in MODELS.iterdir() if (path / "__init__.py").exists()):
        trees = [ast.parse(path.read_text(encoding="utf-8")) for path in folder.glob("*.py")]
        nodes = [node for tree in trees for node in ast.walk(tree)]
        used = [node for node in nodes if isinstance(node, ast.Attribute)]
        members = [one for node in nodes if isinstance(node, ast.ClassDef) for one in node.body]
        own = (
            {node.attr for node in used if isinstance(node.ctx, ast.Store)}
            | {one.name for one in nodes if isinstance(one, ast.FunctionDef)}
            | {one.target.id for one in members if isinstance(one, ast.AnnAssign)}
        )
        read = {node.attr for node in used} - allowed - own

        assert not {name for name in read if name in engine or name.startswith("_")}, folder.name


@pytest.mark.parametrize("name", ["channel_aware", "classics"])
def test_a_copied_folder_runs_its_claims_elsewhere(cli, tmp_path, name):
    shutil.copytree(MODELS / name, tmp_path / "mine", ignore=shutil.ignore_patterns("__pycache__"))
    catalogued = name.replace("_", "-")
    claims = import_module(f"mdp_models.{name}.claims")
    flags = ["--instances", "2", "--json", *(f"--claim={c.name}" for c in claims.CLAIMS[:3])]
    # The built-in papers are put out of reach, so the copy must do without them.
    code = "import sys; sys.modules['mdp_models'] = None; from structmdp.cli import main; main()"
    command = [sys.executable, "-c", code, "verify", tmp_path / "mine/claims.py", *flags]
    done = subprocess.run(command, capture_output=True, text=True, encoding="utf-8")

    def verdicts(rows):
        return [(row["claim"], row["verdict"]) for row in rows]

    assert done.returncode == 0, done.stderr
    assert verdicts(json.loads(done.stdout)) == verdicts(cli("verify", catalogued, *flags).json)


def test_a_copied_folder_draws_and_sweeps_in_workers(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    folder = tmp_path / "my_channels"
    shutil.copytree(MODELS / "costly_channels", folder)
    drawn = cli("figures", folder / "figures.py", "--only", "fig2", "--quick", "--out", tmp_path)
    over = ["--over", "ages=4,5", "--json"]
    swept = cli("sweep", f"{folder}/model.py:system", *over, "--workers", 2)

    assert drawn.exit_code == 0 and (folder / "quick/fig2.csv").exists()
    assert swept.json == cli("sweep", "costly-channels", *over, "--workers", 1).json


def test_each_file_that_the_architecture_names_is_there_with_its_tables():
    root = Path(__file__).parents[1]
    page = (root / "docs/architecture.md").read_text(encoding="utf-8")
    homes = [root / folder for folder in ("", "mdp_core", "verify", "figures")]
    paths = set(re.findall(r"`(\w+/[\w/.]+)`", page))
    found = {path: [home / path for home in homes if (home / path).exists()] for path in paths}
    named = re.findall(r"`(\w+)`(?: (?:and|or) `(\w+)`)? in `([\w/]+\.py)`", page)

    assert len(found) > 30 and all(found.values()), [path for path in found if not found[path]]
    assert len(named) > 4
    for *names, path in named:
        text = found[path][0].read_text(encoding="utf-8")
        assert all(re.search(rf"^(def )?{name}\b", text, re.M) for name in names if name), path


def test_no_two_classes_share_a_name():
    root = Path(__file__).parents[1]
    folders = "mdp_core", "verify", "figures", "structmdp"
    texts = [path.read_text(encoding="utf-8") for x in folders for path in (root / x).rglob("*.py")]
    counts = Counter(name for text in texts for name in re.findall(r"^class (\w+)", text, re.M))

    assert len(counts) > 300 and not [name for name in counts if counts[name] > 1]
