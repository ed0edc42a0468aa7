import ast
from pathlib import Path

import structmdp as sm

MODELS = Path(__file__).parents[1] / "models/mdp_models"


def test_papers_use_only_public_names():
    public = {*sm.__all__, *sm.verify.__all__, *sm.policies.__all__, *sm.figures.__all__}
    used = {
        name.name
        for path in MODELS.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
        and node.module.startswith(("mdp_core", "mdp_verify", "mdp_figures"))
        and node.module != "mdp_core.base.jit"  # the compiler, in numba's place
        for name in node.names
    }

    assert "build" in used and not used - public


def test_every_public_name_can_be_imported():
    from structmdp.verify import Claim

    assert Claim is sm.verify.Claim
    assert all(getattr(sm, name) is not None for name in sm.__all__)
