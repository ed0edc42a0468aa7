"""One self-contained HTML page about a solution."""

import base64
import hashlib
import json
import os
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from mdp_core.base.atomic import atomic_write
from mdp_core.base.display import html_facts, html_table, model_facts
from mdp_core.base.errors import InputError
from mdp_figures.heatmap import action_colours, action_names, decisions, require_result
from mdp_figures.slices import choose_axes, levels, value_text

MAX_STATES = 250_000  # embedded in the page
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: white; overflow-wrap: anywhere; }
table { border-collapse: collapse; }
th, td { padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #ddd; vertical-align: top; }
th { white-space: nowrap; }
td { overflow-wrap: break-word; }
label { margin-right: 1.2rem; }
figure { margin: 1rem 0; overflow-x: auto; }
#legend { list-style: none; padding: 0; display: flex; flex-wrap: wrap; gap: 0 1.5rem; }
#legend span { font-size: 1.3em; }
"""


def require_html_suffix(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"Cannot write a report to {path}: name it .html.")


def report(
    solution: Any,
    path: str | os.PathLike[str],
    *,
    title: str = "Optimal policy",
    verdicts: Iterable[Any] | None = None,
) -> None:
    """Write the model, the bracket, the structure and the policy's heatmaps as one HTML page.

    `verdicts` replaces the structure that `verify.discover` would find.
    """
    require_html_suffix(path)
    require_result(solution)
    data, note = _heatmap_data(solution)
    script = Path(__file__).with_suffix(".js").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # Nothing may load, and no script but ours may run.
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    embedded = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    page = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
<h1>{escape(title)}</h1>
<h2>Model</h2>
{html_facts(model_facts(solution.model))}
<h2>Optimum</h2>
{html_facts(solution.facts())}
<h2>Policy</h2>
<p id="controls"></p>
<figure><canvas id="map" role="img" aria-label="Heatmap of the policy"></canvas></figure>
<noscript>The heatmap needs JavaScript.</noscript>
<ul id="legend"></ul>
<p id="readout"></p>
<p id="note">{escape(note)}</p>
<h2>Structure</h2>
{_structure(solution, verdicts)}
<script id="data" type="application/json">{embedded}</script>
<script>{script}</script>
</html>
"""
    with atomic_write(path, "w") as file:
        file.write(page)


def _structure(solution: Any, verdicts: Iterable[Any] | None) -> str:
    from mdp_verify import discover

    try:
        found = discover(solution) if verdicts is None else list(verdicts)
    except InputError as error:
        return f"<p>Not checked: {escape(str(error))}</p>"
    if not found:
        return "<p>No structure was found.</p>"
    rows = ([v.statement, v.outcome, " ".join(v.details)] for v in found)
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in getattr(found, "remarks", ()))
    return html_table(["property", "verdict", "details"], rows) + remarks


def _heatmap_data(solution: Any) -> tuple[dict[str, Any], str]:
    model = solution.model
    space, axes = model.states, [axis.name for axis in choose_axes(model, None, None, {})]
    at, note = _embedded_states(model, axes)
    initial = int(np.searchsorted(at, model.initial.states[0]).clip(max=at.size - 1))
    variables = []
    for name in space.variables:
        values, codes = levels(space.column(name, at))
        texts = [value_text(value) for value in values]
        variables.append(
            {"name": name, "levels": texts, "codes": codes.tolist(), "initial": int(codes[initial])}
        )
    try:
        taken, marked, mark = decisions(solution, at)
    except InputError as error:  # under limits, only a mixture may attain the optimum
        taken, marked, mark, note = np.full(at.size, model.n_actions), at < 0, "", str(error)
    used, numbers = np.unique(taken, return_inverse=True)
    names = action_names(model)
    data = {
        "variables": variables,
        "axes": axes,
        "actions": [names[action] for action in used],
        "colours": list(
            action_colours(len(names) - (used[-1] < model.n_actions), used.tolist()).values()
        ),
        "taken": numbers.tolist(),
        "marked": marked.astype(int).tolist(),
        "mark": mark,
    }
    return data, note


def _embedded_states(model: Any, axes: list[str]) -> tuple[np.ndarray, str]:
    """As many states as a page can hold: the last variables are pinned until they fit."""
    space, at, pinned = model.states, np.arange(model.n_states), []
    for name in reversed(space.variables):
        if at.size > MAX_STATES and name not in axes:
            value = space.column(name, model.initial.states[:1])[0]
            at = at[space.column(name, at) == value]
            pinned.append(f"{name} = {value_text(value)}")
    if at.size > MAX_STATES:
        at = at[:MAX_STATES]
        pinned.append(f"a number below {at[-1] + 1:,}")
    shown = f"The page holds {at.size:,} of {model.n_states:,} states: those with "
    return at, f"{shown}{', '.join(pinned)}." if pinned else ""
