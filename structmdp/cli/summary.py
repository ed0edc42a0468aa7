"""What `solve` prints."""

import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import structmdp as sm
from structmdp.cli.output import print_json, print_table, progress_bar

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation

_LISTED_STATES = 24
_LISTED_GAINS = 10**6
_WORDS = {
    "subject_to": "at most",
    "mass_at_cap": "time at the cap",
    "cost_at_cap": "cost at the cap",
    "gain_exact": "exactly",
    "value_exact": "exactly",
}


def of_result(result: "Evaluation") -> dict[str, Any]:
    from mdp_core.solvers.results.natural_order import natural_order

    model = result.model
    summary = {
        result.criterion.answer: float(result.answer),
        "lower": result.lower,
        "upper": result.upper,
        "converged": result.converged,
        "states": model.n_states,
        "iterations": result.iterations,
        "method": result.method,
        "seconds": round(result.seconds, 4),
    }
    if result.gains_differ and model.n_states <= _LISTED_GAINS:
        gains, listed = result.state_gains.tolist(), natural_order(model.states).tolist()
        summary["gains"] = {model.states.text(s): gains[s] for s in listed}
    return summary | result.details() | _of_caps(result)


def _of_caps(result: "Evaluation") -> dict[str, Any]:
    from mdp_core.model.caps import cap_values

    if not (found := vars(result).get("truncation")) or not found.caps:
        return {}
    shares = {"mass_at_cap": found.mass or None, "cost_at_cap": found.cost or None}
    return {"caps": cap_values(result.model), **shares, "truncation": found.to_dict()}


def _text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def show_sensitivity(summary: dict[str, Any], evaluation: "Evaluation", as_json: bool) -> None:
    """After `show`. JSON is one object, so it has the summary too, even if this is cut short."""
    sys.stdout.flush()
    try:
        with progress_bar("Finding the sensitivity"), redirect_stdout(sys.stderr):
            effects = sm.sensitivity(evaluation)
        summary = summary | {"sensitivity": {name: x._asdict() for name, x in effects.items()}}
    finally:
        if as_json:
            print_json(summary)
    if not as_json:
        print(f"\n{effects}")


def show(summary: dict[str, Any], evaluation: "Evaluation", as_json: bool) -> None:
    """Print the summary and, for a small model, the policy."""
    from mdp_core.runtime.display import number_text
    from mdp_core.solvers.results.natural_order import natural_order

    if as_json:
        return print_json(summary)
    rows = []
    for key, value in summary.items():
        if key in ("gain", "value"):
            rows += [
                (key, number_text(value)),
                ("bracket", f"[{summary['lower']}, {summary['upper']}]"),
            ]
        elif key == "gains":
            ends = [number_text(end(value.values())) for end in (min, max)]
            rows.append(("gains", f"differ by state, from {ends[0]} to {ends[1]}"))
        elif key == "truncation":
            rows.append((key, value["summary"]))
        elif key not in ("lower", "upper") and value is not None:
            rows.append((_WORDS.get(key, key), f"{value:,}" if key == "states" else _text(value)))
    print_table(rows[0], rows[1:], bold=False)
    if evaluation.estimate.policy is not None and evaluation.model.n_states <= _LISTED_STATES:
        states, policy = evaluation.model.states, evaluation.policy
        print()
        listed = natural_order(states).tolist()
        print_table(["state", "action"], [(states.text(s), _text(policy.at(s))) for s in listed])
    return None
