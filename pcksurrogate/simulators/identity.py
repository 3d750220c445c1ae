"""Which simulator made the stored runs? Its fingerprint is a hint, and repeating one of them is the test."""

import ast
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from pcksurrogate.simulators.call import Run
from pcksurrogate.space import Array, Domain

# The run that is repeated is among this many of the latest, which lie where the posterior is.
LATEST = 24
# Another processor or library may move an output by this share of its spread over those runs, or of its size.
SHARE_OF_SPREAD, SHARE_OF_SIZE = 1e-4, 1e-12
# Rounding the inputs of a printed run may move an output by this share.
PRINTED_SHARE = 5e-4
# Where one stored run shows no spread, this share of its size stands for it.
ASSUMED_SPREAD = 1e-3
# A noisy simulator is repeated this often, and the stored run may lie this many of its sds from their mean.
# One noisy output then raises a false alarm once in 300 times, and many outputs never do.
REPEATS, NOISE_SDS = 4, 10
# The user is told why nothing seems to happen, if the run takes more seconds than this.
WORTH_MENTIONING = 10


def digest(parts: Iterable[bytes | str]) -> str:
    """A short hash of a sequence of texts and bytes."""
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return total.hexdigest()[:16]


def identify(simulator: Any, whole_lines: bool = True) -> str:
    """The simulator's own ``version`` attribute, or else a hash of its source and bound constants.

    Unless `whole_lines`, a lambda's source is its own, without the rest of the lines that it stands on.
    """
    version = getattr(simulator, "version", None)
    return version if isinstance(version, str) else digest(_describe(simulator, whole_lines))


def fingerprints(simulator: Any) -> tuple[str, str]:
    """What a store knows the simulator by, and what a store of an earlier release does."""
    return identify(simulator, whole_lines=False), identify(simulator)


def is_vouched_for(simulator: Any) -> bool:
    """Whether the user gave the simulator a version, and so answers for its outputs."""
    return getattr(simulator, "_vouched", isinstance(getattr(simulator, "version", None), str))


def difference(
    good: list[Run], repeat: Callable[[Run], Run], source: object, domain: Domain, printed: bool = False
) -> str:
    """Repeat one of the `good` runs of `source`, and say how the simulator now answers otherwise, if it does.

    Runs that were `printed` have lost digits, of their inputs too.
    """
    latest = [run for run in good[-LATEST:] if np.size(run.output) == np.size(good[-1].output)]  # type: ignore[arg-type]
    outputs = np.array([_values(run) for run in latest])
    # An output of zero, as on a plateau, would hide a changed factor.
    row = len(latest) - 1 - int(np.argmax(np.count_nonzero(outputs, axis=1)[::-1]))
    if latest[row].seconds > WORTH_MENTIONING:
        print(
            f"Repeating one of the runs in {source}, to see that the simulator is the same.",
            file=sys.stderr,
        )
    old, fresh = outputs[row], [_values(repeat(latest[row]))]
    where = f"At {domain.describe(latest[row].x)} it"
    if len(fresh[0]) != len(old):
        return f"{where} gave {len(old)} outputs, and now gives {len(fresh[0])}. "
    spread = np.median(np.abs(outputs - old), axis=0) if len(latest) > 2 else ASSUMED_SPREAD * np.abs(old)
    tolerance = SHARE_OF_SPREAD * spread + SHARE_OF_SIZE * np.abs(old) + 1e-300
    if printed:
        tolerance += PRINTED_SHARE * (spread + np.abs(old)) + np.array(
            [_last_place(column) for column in outputs.T]
        )
    if np.all(np.abs(fresh[0] - old) <= tolerance):
        return ""
    fresh.append(_values(repeat(latest[row])))
    if not np.array_equal(fresh[0], fresh[1]):
        fresh += [_values(repeat(latest[row])) for _ in range(REPEATS - 2)]
    # Pooling the outputs steadies the estimate of the noise, which a few repeats give only roughly.
    noise = np.std(fresh, axis=0, ddof=1)
    typical = np.sqrt(np.mean((noise / (spread + noise + tolerance)) ** 2)) * (spread + noise)
    gaps = np.abs(np.mean(fresh, axis=0) - old) / (tolerance + NOISE_SDS * np.maximum(noise, typical))
    if gaps[worst := int(np.argmax(gaps))] > 1:
        now = f"gave {old[worst]:.10g} as output {worst + 1}, and now gives {fresh[0][worst]:.10g}"
        return f"{where} {now}. "
    return ""


def _last_place(values: Array) -> float:
    """The unit of the last decimal that any of these numbers has."""
    return 10.0 ** min(
        int(Decimal(repr(value)).normalize().as_tuple().exponent) for value in [1.0, *values.tolist()]
    ) * bool(values.any())


def _values(run: Run) -> Array:
    """A good run's outputs. Those that nothing is compared with need not be numbers."""
    assert run.output is not None
    return np.where(np.abs(run.output) < 1e150, run.output, 0.0).ravel()


def _describe(simulator: Any, whole_lines: bool) -> list[str]:
    if isinstance(simulator, partial):
        return _describe(simulator.func, whole_lines) + _constants(
            [*simulator.args, *simulator.keywords.values()]
        )
    function = inspect.unwrap(simulator)
    owner = function if inspect.isroutine(function) else type(function)
    try:
        own = not whole_lines and getattr(owner, "__name__", "") == "<lambda>"
        parts = [_lambda_source(owner) if own else inspect.getsource(owner)]
    except (OSError, TypeError, SyntaxError):
        code = getattr(owner, "__code__", None)
        parts = [code.co_code.hex(), *_constants(code.co_consts)] if code else [owner.__qualname__]
    if inspect.isfunction(function):
        bound = inspect.getclosurevars(function)
        parts += _constants(
            [*(function.__defaults__ or ()), *bound.nonlocals.values(), *bound.globals.values()]
        )
    return parts


def _lambda_source(function: Any) -> str:
    """Of the lambdas that start on its line, the smallest whose body holds all its instructions."""
    code = function.__code__
    places = [(line, column) for line, _, column, end in code.co_positions() if end]
    found = [
        ast.unparse(node)
        for node in ast.walk(ast.parse("".join(inspect.findsource(function)[0])))
        if isinstance(node, ast.Lambda)
        and node.lineno == code.co_firstlineno
        and all(
            (node.lineno, node.col_offset) <= at <= (node.end_lineno, node.end_col_offset) for at in places
        )
    ]
    return min(found, key=len) if found and places else inspect.getsource(function)


def _constants(values: Iterable[Any]) -> list[str]:
    """Floats and float arrays only: counters, flags and paths change without changing the outputs."""
    numbers = (value for value in values if isinstance(value, float | np.ndarray))
    return [np.asarray(value).tobytes().hex() for value in numbers if np.asarray(value).dtype.kind == "f"]
