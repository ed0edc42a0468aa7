"""The page as a whole: its sections, its scripts, and what a browser may do with them."""

from __future__ import annotations

import base64
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.display import plain_text
from mdp_core.runtime.errors import InputError
from mdp_figures.decisions import ActionPart, require_result
from mdp_figures.page import answer, findings, identity, views
from mdp_figures.page.markup import Html, joined, table, tag
from mdp_figures.page.theorems import theorems_section

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation
    from mdp_verify import Verdict
    from mdp_verify.formulas.results import Formula
    from mdp_verify.proofs.results import Proofs

_UNTITLED = "Optimal policy"
_SCRIPTS = "view.js", "plot.js", "controls.js"


def require_html_suffix(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"Cannot write a report to {path}: name it .html.")


def report(
    solution: Evaluation,
    path: str | os.PathLike[str],
    *,
    title: str = _UNTITLED,
    field: str | None = None,
    verdicts: Iterable[Verdict] | None = None,
    theorems: Iterable[Proofs | Formula] | Mapping[str, Iterable[Proofs | Formula]] = (),
) -> None:
    """Write the answer, the structure, and the policy and values as one HTML page.

    `verdicts` replaces the structure that `verify.discover` would find. `theorems` lists results
    of `verify.prove`, `recheck` and `formula`, or maps headings to such lists. The page can show
    each field of the action, and opens on `field`.
    """
    require_html_suffix(path)
    require_result(solution)
    if field is not None and solution.model.is_joint:
        raise InputError(
            "field: the page of a Coupled model lists each component's; pick it there."
        )
    ActionPart(field).labels(solution.model)  # refuses an unknown field
    library, proved = _plotly(), theorems_section(theorems)
    found = findings.Findings(solution, verdicts)
    data, missing = views.page_data(solution, found.sights, field)
    if title == _UNTITLED:
        title = identity.name(solution) or (title if answer.is_optimum(solution) else "Policy")
    viewer = Html(_own("viewer.html")) if data else tag("p", missing)
    body = joined(
        tag("h1", title),
        identity.headline(solution),
        answer.card(solution),
        found.tally(proved is not None) if data else None,
        tag("section", tag("h2", "Policy and values"), viewer, id="viewer"),
        found.section(linked=data is not None),
        proved,
        tag("h2", "Model"),
        identity.facts(solution),
        tag("h2", "Solve"),
        table((key, plain_text(value)) for key, value in solution.facts()),
    )
    own = "\n".join(['"use strict"; {', *map(_own, _SCRIPTS), "}"])  # a block leaves no globals
    scripts = [library, own] if data else []
    with atomic_write(path, "w") as file:
        file.write(_document(title, body, data, scripts))


def _own(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _plotly() -> str:
    script = files("plotly").joinpath("package_data", "plotly.min.js").read_text(encoding="utf-8")
    return script.replace("</script", r"<\/script")


def _document(title: str, body: Html, data: object, scripts: list[str]) -> str:
    digests = (base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts)
    # Nothing may load, and no script but these may run. Plotly draws and saves through images.
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests) or "'none'"
    policy = (
        f"default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; script-src {allowed}"
    )
    embedded = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
{tag("title", title)}
<style>{_own("page.css")}</style>
<main>{body}</main>
<script id="data" type="application/json">{embedded}</script>
{"".join(f"<script>{script}</script>" for script in scripts)}
</html>
"""
