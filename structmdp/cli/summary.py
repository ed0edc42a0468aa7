"""What `solve` prints."""

import warnings
from typing import Any

from structmdp.cli.output import print_json, print_table

_LISTED_STATES = 24
_LISTED_GAINS = 10**6
_WORDS = {"mass_at_cap": "at the cap", "gain_exact": "exactly", "value_exact": "exactly"}


def _bracket(name: str, value: float, result: Any) -> dict[str, Any]:
    return {
        name: value,
        "lower": result.lower,
        "upper": result.upper,
        "converged": result.converged,
    }


def of_solution(solution: Any) -> dict[str, Any]:
    model = solution.model
    summary = _bracket("gain" if solution.is_average else "value", solution.objective, solution)
    summary |= {
        "states": model.n_states,
        "iterations": solution.iterations,
        "method": solution.method,
        "seconds": round(solution.seconds, 4),
    }
    if solution.gains_differ and model.n_states <= _LISTED_GAINS:
        gains = (model.sign * solution.gains + 0.0).tolist()
        summary["gains"] = {model.states.text(s): gain for s, gain in enumerate(gains)}
    return summary


def of_constrained(result: Any, seconds: float) -> dict[str, Any]:
    return _bracket("gain", result.gain, result) | {
        "states": result.model.n_states,
        "iterations": result.iterations,
        "method": "column generation",
        "seconds": round(seconds, 4),
        "objective": " + ".join(result.objective),
        "averages": result.averages,
        "prices": result.prices,
    }


def of_caps(evaluation: Any) -> dict[str, Any]:
    """The mass at each of a family's caps, with a warning if it matters or cannot be found."""
    from mdp_core.base.errors import TooLargeError
    from mdp_core.truncation import TruncationWarning, cap_values

    try:
        mass, warning = evaluation.truncation.mass, evaluation.truncation.warning
    except TooLargeError as error:
        mass, warning = None, f"The mass at the caps was not measured. {error}"
    if mass == {}:
        return {}
    if warning:
        warnings.warn(warning, TruncationWarning, stacklevel=1)
    return {"caps": cap_values(evaluation.model), "mass_at_cap": mass}


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def show(summary: dict[str, Any], evaluation: Any, as_json: bool) -> None:
    """Print the summary and, for a small model, the policy."""
    if as_json:
        return print_json(summary)
    rows = []
    for key, value in summary.items():
        if key in ("gain", "value"):
            rows += [
                (key, f"{value:.10g}"),
                ("bracket", f"[{summary['lower']}, {summary['upper']}]"),
            ]
        elif key == "gains":
            ends = min(value.values()), max(value.values())
            rows.append(("gains", f"differ by state, from {ends[0]:.10g} to {ends[1]:.10g}"))
        elif key not in ("lower", "upper"):
            rows.append((_WORDS.get(key, key), f"{value:,}" if key == "states" else _text(value)))
    print_table(rows[0], rows[1:], bold=False)
    if evaluation is not None and evaluation.model.n_states <= _LISTED_STATES:
        states, policy = evaluation.model.states, evaluation.policy
        print()
        print_table(
            ["state", "action"], [(states.text(s), _text(policy.at(s))) for s in range(states.size)]
        )
    return None
