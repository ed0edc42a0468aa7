"""Reading PRISM and JANI models, with their numbers as typed."""

from dataclasses import replace

from mdp_core.io.drn.reader import Objective, read_drn
from mdp_core.io.input_files import PathLike
from mdp_core.io.prism_jani.storm import expanded
from mdp_core.model import MDP
from mdp_core.model.continuous_time import ContinuousTime


def read_prism(
    path: PathLike,
    /,
    *,
    objective: Objective = None,
    maximise: bool | None = None,
    rescale: bool = False,
    initial: object = None,
    **constants: object,
) -> MDP | ContinuousTime:
    """Read a PRISM or JANI file, with values for its undefined constants."""
    with expanded(path, constants) as (_, given, _, found, drn, *_):
        return read_drn(
            drn,
            objective=objective,
            maximise=maximise,
            rescale=rescale,
            initial=initial,
            source=str(path),
            expansion=replace(given.expansion, **found),
        )
