"""Why a call failed. Code asks for the cause, and never reads the message."""

from enum import StrEnum

# The words that stand in the message of every failure by `Cause.MISMATCH`.
MISMATCH = "Its outputs cannot be matched to the data"


class Cause(StrEnum):
    """The values are those that the run store keeps."""

    OTHER = "other"
    # How the simulator is written does not suit the data, so more runs would not help.
    MISMATCH = "mismatch"
    WRONG_LENGTH = "wrong length"
    STOPPED_SHORT = "stopped short"
    # NaN, infinity, or a value that the likelihood cannot take.
    BAD_VALUES = "bad values"
    TIME_LIMIT = "time limit"
    # Only files of the first release hold such failures.
    LOST_BY_EXECUTOR = "lost by executor"


def cause_in_old_file(message: str) -> Cause:
    """Files from before causes were stored have only the message."""
    words = {
        MISMATCH: Cause.MISMATCH,
        " were expected": Cause.WRONG_LENGTH,
        "stopped short": Cause.STOPPED_SHORT,
        "returned NaN or infinity": Cause.BAD_VALUES,
        "stopped at the time limit": Cause.TIME_LIMIT,
        "the executor lost it": Cause.LOST_BY_EXECUTOR,
    }
    return next((cause for text, cause in words.items() if text in message), Cause.OTHER)
