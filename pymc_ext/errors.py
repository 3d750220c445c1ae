"""The package's warning."""


class CalibrationWarning(UserWarning):
    """A posterior, or the way it was sampled, gives reason for doubt."""
