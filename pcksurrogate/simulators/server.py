"""A UM-Bridge server as a simulator."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcksurrogate.errors import InputError, SimulatorError
from pcksurrogate.simulators.identity import digest


class UMBridge:
    """A simulator that a UM-Bridge server evaluates. It needs the ``umbridge`` extra.

    Parameters
    ----------
    url : str
        The server's address.
    model : str, optional
        The model's name; needed only when the server offers several.
    config : dict, optional
        Passed to the model on every call.
    version : str, optional
        Identifies the simulator to a run store. By default it is a hash of the model's name,
        sizes and `config`, since a server's address may change between jobs.
    """

    runs_elsewhere = True

    def __init__(
        self,
        url: str,
        model: str | None = None,
        *,
        config: dict[str, Any] | None = None,
        version: str | None = None,
    ) -> None:
        try:
            import umbridge
        except ImportError:
            raise InputError("UM-Bridge needs its client. Install it with: pip install umbridge") from None
        self.url, self.config = url.rstrip("/"), config or {}
        try:
            offered = umbridge.supported_models(self.url)
        except Exception as error:
            raise SimulatorError(
                f"No UM-Bridge server answers at {url} ({type(error).__name__}). Start it, or correct the address."
            ) from error
        if model not in offered and (model is not None or len(offered) != 1):
            raise InputError(f"The server at {url} offers the models {', '.join(offered)}. Name one of them.")
        self._model = umbridge.HTTPModel(self.url, model or offered[0])
        self._sizes = self._model.get_input_sizes(self.config)
        self.version = version or digest([repr((self._model.name, self._sizes, sorted(self.config.items())))])

    def for_parameters(self, names: tuple[str, ...]) -> "UMBridge":
        """Check that the model takes this many parameters. `calibrate` and `train` call this."""
        if sum(self._sizes) != len(names):
            raise InputError(
                f"The server's model takes {sum(self._sizes)} inputs, but there are {len(names)} parameters."
            )
        return self

    def __call__(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        vectors = [
            part.tolist() for part in np.split(np.asarray(x, dtype=float), np.cumsum(self._sizes)[:-1])
        ]
        try:
            return np.concatenate(self._model(vectors, self.config))
        except OSError as error:
            if "Connection" not in type(error).__name__:
                raise
            # A server that is down says nothing about these parameter values.
            raise SimulatorError(
                f"Lost the UM-Bridge server at {self.url}. Restart it, and start again."
            ) from error
