"""`load`: from a file to a fitted surrogate of the right class."""

from __future__ import annotations

import numpy as np

from pcksurrogate._support import PathLike
from pcksurrogate.surrogate.estimator import MultiElementPCK
from pcksurrogate.surrogate.expansion import SparsePCE
from pcksurrogate.surrogate.storage import read_surrogate

CLASSES = {kind._stored_as: kind for kind in (MultiElementPCK, SparsePCE)}


def load(path: PathLike) -> MultiElementPCK | SparsePCE:
    """Read a surrogate written by its ``save`` method.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    MultiElementPCK or SparsePCE
        Fitted, and with exactly the saved predictions.

    Raises
    ------
    ValueError
        If the file is cut short, damaged, foreign or of a newer format.
    """
    stored = read_surrogate(path)
    surrogate = CLASSES[stored.kind](**stored.settings)
    surrogate._adopt(stored.packed, stored.X, stored.y, stored.loo_predictions, stored.element_errors)
    if stored.columns is not None:
        surrogate.feature_names_in_ = np.array(stored.columns, dtype=object)
    return surrogate
