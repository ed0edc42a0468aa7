"""Reading PRISM and JANI models, with their numbers as typed."""

import warnings
from dataclasses import replace
from typing import Any

from mdp_core.formats.drn import read_drn
from mdp_core.formats.storm import expanded
from mdp_core.formats.text import PathLike
from mdp_core.model import MDP
from mdp_core.model.time import ContinuousTime


def read_prism(
    path: PathLike,
    /,
    *,
    objective: str | bool | None = None,
    maximise: bool | None = None,
    rescale: bool = False,
    **constants: Any,
) -> MDP | ContinuousTime:
    """Read a PRISM or JANI file, with values for its undefined constants."""
    with expanded(path, constants, rescale) as (_, given, _, found, drn, *_):
        model = read_drn(
            drn,
            objective=objective,
            maximise=maximise,
            rescale=rescale,
            source=str(path),
            expansion=replace(given.expansion, **found),
        )
    for name, doubt in given.doubts.items():
        if objective in (None, name):
            warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return model
