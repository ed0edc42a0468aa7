"""What structmdp raises and warns."""

import sys
import warnings


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the way out."""


class ModelError(InputError):
    """The description is not that of a Markov decision process."""


class TooLargeError(InputError):
    """The work would pass a limit, or this machine's memory."""


class ForbiddenAction(InputError):
    """A policy takes an action that the model does not allow there."""


class AccuracyWarning(UserWarning):
    """An answer is less certain than was asked for."""


class TruncationWarning(AccuracyWarning):
    """The answer depends on a cap."""


def warn(message: str, kind: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, however deep in the engine the cause was found."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mdp_core."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def withdrawn(disagreement: str) -> str:
    """The reason that is given wherever the second opinion overrules a proof."""
    return (
        f"The verdict is withdrawn, since the numerical cross-check disagrees. {disagreement} "
        "This is a bug in structmdp: please report it, with the model."
    )
