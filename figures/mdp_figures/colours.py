"""The colour of each action: distinct ones for names, and a scale for actions with an order."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model.states import Action
from mdp_figures.style import COLOURS, IDLE

# Each further colour is the one that lies furthest, in CIELAB, from those before it.
DISTINCT = (
    *COLOURS, "#881188", "#11FFBB", "#555500", "#AA0033", "#FFBB99", "#779900", "#FFBBFF",
    "#664455", "#8888FF", "#00EEFF", "#99CC77", "#006655",
)  # fmt: skip
NEUTRAL = "#D9D9D9"  # for what is not one action
MOST_STEPS = 8  # tuned: steps of a scale that the eye can match to a legend
_DARKEST = 0.12  # tuned: where viridis is light enough for a black dot to show


def is_number(action: Action) -> bool:
    """A file's labels are text, so "3" counts too."""
    if isinstance(action, str):
        return bool(re.fullmatch(r"[-+]?\d{1,15}(\.\d+)?", action))
    return isinstance(action, Real) and bool(np.isfinite(float(action)))


def action_levels(actions: Sequence[Any], ordered: bool | None = None) -> list[float] | None:
    """Each action's place on a scale. By default only three or more numbers have one."""
    numeric = all(map(is_number, actions)) and len({*map(float, actions)}) == len(actions)
    if not (numeric and len(actions) > 2 if ordered is None else ordered):
        return None
    return [float(a) for a in (actions if numeric else range(len(actions)))]


def shades(shares: ArrayLike) -> list[str]:
    """From dark at 0 to light at 1, so that the order survives in grey."""
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    along = _DARKEST + (1 - _DARKEST) * np.asarray(shares, dtype=float)
    return [to_hex(shade) for shade in colormaps["viridis"](along)]


def action_colours(
    names: Sequence[str], used: Sequence[int], levels: Sequence[float] | None = None
) -> dict[int, str]:
    """While the actions are few, each keeps its colour in every plot of a model.

    `used` may go past `levels`, to entries that are not actions. Without `levels`, it has no more
    entries than `DISTINCT`.
    """
    if levels is not None:
        own = [a for a in used if a < len(levels)]
        scaled = range(len(levels)) if len(levels) <= MOST_STEPS else own
        places = np.array([levels[a] for a in scaled])
        places = places if len(own) > MOST_STEPS else places.argsort().argsort()
        shares = (places - places.min()) / (np.ptp(places) or 1) if len(places) else []
        colours = dict(zip(scaled, shades(shares), strict=True))
    elif len(names) <= len(COLOURS):
        colours = dict(enumerate(COLOURS))
    else:
        colours = dict(zip(used, DISTINCT[: len(used)], strict=True))
    return {a: NEUTRAL if names[a] == IDLE else colours.get(a, DISTINCT[3]) for a in used}
