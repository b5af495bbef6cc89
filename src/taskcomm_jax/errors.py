"""The one exception that bad input raises, and the warning of an unfair comparison."""


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names the cause in one sentence.

    It puts the name of a Python argument in backticks. The command line shows the flag instead.
    """


class UnequalPowerWarning(RuntimeWarning):
    """Methods radiated unequal power. Sound input can do that, so it can be filtered apart."""
