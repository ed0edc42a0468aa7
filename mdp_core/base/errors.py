"""What structmdp raises and warns."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the way out."""


class ModelError(InputError):
    """The description is not that of a Markov decision process."""


class TooLargeError(InputError):
    """The work would pass a limit, or this machine's memory."""


class AccuracyWarning(UserWarning):
    """An answer is less certain than was asked for."""
