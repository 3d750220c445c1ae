"""A UM-Bridge server as a simulator."""

import json
import re
import threading
import time
from copy import copy
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, SimulatorError, warn
from pcksurrogate.simulators.call import RunFailed, out_of_time, require_time_limit
from pcksurrogate.simulators.identity import digest
from pcksurrogate.space import Array

# Seconds between the attempts to reach a server that is down or busy. A container restarts within their sum.
PAUSES = 0.5, 1.0, 2.0, 4.0, 8.0
# Seconds to connect, and to list the models.
QUICK = 30.0
# The HTTP statuses by which a server, or a proxy before it, says to come back later.
BUSY = 429, 502, 503, 504
# Those by which a proxy says that the server gave it no answer. The run itself may be why.
UNANSWERED = 502, 504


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
    timeout : float, optional
        Seconds after which a run has failed. The protocol cannot end the run on the server.
    version : str, optional
        Identifies the simulator to a run store. By default it is a hash of the model's name, sizes
        and `config`, since a server's address may change, and the store also repeats one run.
    """

    runs_elsewhere = True

    def __init__(
        self,
        url: str,
        model: str | None = None,
        *,
        config: dict[str, Any] | None = None,
        timeout: float | None = None,
        version: str | None = None,
    ) -> None:
        try:
            import requests  # noqa: F401
        except ImportError:
            raise InputError("UM-Bridge needs its client. Install it with: pip install umbridge") from None
        require_time_limit(timeout)
        self.url, self.config, self.timeout = url.rstrip("/"), config or {}, timeout
        self._may_be_down, self._derivatives = False, list[str]()
        offered = self._ask("Info", "models")
        if model not in offered and (model is not None or len(offered) != 1):
            raise InputError(f"The server at {url} offers the models {', '.join(offered)}. Name one of them.")
        self._about = {"name": model or offered[0], "config": self.config}
        self._sizes = self._ask_sizes()
        described = repr((self._about["name"], self._sizes, sorted(self.config.items())))
        self.version, self._vouched = version or digest([described]), bool(version)

    def for_parameters(self, names: tuple[str, ...]) -> "UMBridge":
        """Check that the model takes this many parameters. `calibrate` and `train` call this."""
        if sum(self._sizes) != len(names):
            raise InputError(
                f"The server's model takes {sum(self._sizes)} inputs, but there are {len(names)} parameters."
            )
        return self

    def _with_jacobian(self) -> "UMBridge":
        """A copy that also asks for the derivatives."""
        support = self._ask("ModelInfo", "support", {"name": self._about["name"]})
        bound, routes = copy(self), [route for route in ("ApplyJacobian", "Gradient") if support.get(route)]
        if not routes:
            raise InputError(
                f"The server at {self.url} offers neither ApplyJacobian nor Gradient. Do without jacobian."
            )
        bound._derivatives = routes
        return bound

    def __call__(self, x: Array) -> Array | tuple[Array, Array]:
        vectors = [
            part.tolist() for part in np.split(np.asarray(x, dtype=float), np.cumsum(self._sizes)[:-1])
        ]
        parts = self._post("Evaluate", {"input": vectors})
        outputs = np.concatenate(parts)
        if not self._derivatives or np.isnan(outputs).any():
            return outputs
        # The protocol gives a block's product with one vector at a time, from the right or from the left.
        by_rows = self._derivatives[-1] == "Gradient" and (
            len(self._derivatives) == 1 or len(outputs) < len(x)
        )

        def block(output: int, inputs: int) -> Array:
            route, key, size = (
                ("Gradient", "sens", len(parts[output]))
                if by_rows
                else ("ApplyJacobian", "vec", self._sizes[inputs])
            )
            asked = {"input": vectors, "outWrt": output, "inWrt": inputs}
            products = [
                np.concatenate(self._post(route, asked | {key: unit.tolist()})) for unit in np.eye(size)
            ]
            return np.array(products) if by_rows else np.transpose(products)

        return outputs, np.block([[block(i, j) for j in range(len(vectors))] for i in range(len(parts))])

    def _post(self, route: str, question: dict[str, Any]) -> list[Array]:
        # The protocol is spoken directly, since its own client has no time limit and ignores the HTTP status.
        import requests

        if self._may_be_down:
            self._wait_until_up()
        for pause in (*PAUSES, None):
            try:
                reply = requests.post(
                    f"{self.url}/{route}",
                    json=self._about | question,
                    timeout=(QUICK, self.timeout),
                )
            except requests.ReadTimeout:
                # It may only have queued behind a run that hangs, so it gets a second chance.
                raise out_of_time(self.timeout, disturbed=True) from None
            except requests.RequestException as error:
                if _was_connected(error):
                    raise RunFailed("the server went down during this run", disturbed=True) from None
                cause = type(error).__name__
            else:
                if reply.status_code not in BUSY:
                    return _outputs(reply.status_code, reply.text)
                if reply.status_code in UNANSWERED:
                    self._may_be_down = True
                    raise RunFailed(
                        f"the proxy before the server gave HTTP status {reply.status_code}, so the run outlasted "
                        "the proxy's time limit or took the server down",
                        disturbed=True,
                    )
                cause = f"HTTP status {reply.status_code}"
            if pause is not None:
                time.sleep(pause)
        raise self._lost(cause)

    def _wait_until_up(self) -> None:
        """Behind a proxy, only a question that needs no run tells an outage from a run that gets no answer."""
        try:
            self._ask("Info", "models")
        except SimulatorError:
            raise self._lost("its proxy cannot reach it") from None
        self._may_be_down = False

    def _lost(self, cause: str) -> SimulatorError:
        return SimulatorError(
            f"Lost the UM-Bridge server at {self.url} ({cause}). Restart it, and start again."
        )

    def _ask_sizes(self) -> list[int]:
        """A load balancer may start a batch job for this question, so the answer has no time limit."""
        waiting = (
            f"Waiting for the server at {self.url} to tell its model's sizes. It may queue a job for that."
        )
        notice = threading.Timer(QUICK, warn, [waiting])
        notice.start()
        try:
            return list(self._ask("InputSizes", "inputSizes", self._about))
        finally:
            notice.cancel()

    def _ask(self, route: str, key: str, question: dict[str, Any] | None = None) -> Any:
        import requests

        try:
            for pause in (*PAUSES, 0):
                method, patience = ("get", QUICK) if question is None else ("post", None)
                reply = requests.request(
                    method, f"{self.url}/{route}", json=question, timeout=(QUICK, patience)
                )
                if reply.status_code not in BUSY:
                    break
                time.sleep(pause)
            reply.raise_for_status()
            return reply.json()[key]
        except (OSError, LookupError, TypeError) as error:
            raise SimulatorError(
                f"No UM-Bridge server answers at {self.url} ({type(error).__name__}). Start it, or correct the address."
            ) from error


def _was_connected(error: Exception) -> bool:
    """Whether the request reached a server. Those that did not have used up urllib3's attempts to connect."""
    from urllib3.exceptions import MaxRetryError

    return not any(isinstance(cause, MaxRetryError) for cause in error.args)


def _outputs(status: int, text: str) -> list[Array]:
    # Python's server writes nan and inf, which are not JSON, and C++'s writes null.
    spelt = re.sub(
        r"(?<=[\[, ])-?nan(?=[\], ])", "NaN", re.sub(r"(?<=[\[, -])inf(?=[\], ])", "Infinity", text)
    )
    try:
        first, *rest = json.loads(spelt)["output"]
        return [np.array(part, dtype=float).ravel() for part in (first, *rest)]
    except (ValueError, LookupError, TypeError):
        raise RunFailed(
            f"the server answered with HTTP status {status}: {' '.join(text.split())[:400]}"
        ) from None
