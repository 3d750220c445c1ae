"""The file summary.json. JSON has no NaN or infinity, so they are written as null."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator
from pydantic_core import to_json

from pcksurrogate._support import check_stamp, stamp, write_bytes
from pcksurrogate.errors import InputError
from pymc_ext.calibration.check import Check

# Version 2 added the search's figures to the check, and version 3 the best run, the modes and the forecasts.
# Version 4 added the check's shifts, missing mass and disagreement, and version 5 the forecasts' labels.
# Version 6 added the candidates.
FORMAT_VERSION = 6


def _with_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nan(entry) for key, entry in value.items()}
    return list(map(_with_nan, value)) if isinstance(value, list) else np.nan if value is None else value


Figure = Annotated[float, BeforeValidator(_with_nan)]


class Summary(BaseModel):
    """What `load_result` needs of it. The rest follows from the other files."""

    check: Annotated[Check, BeforeValidator(_with_nan)]
    log_evidence: Figure
    log_evidence_error: Figure
    information_gain: Figure
    settings: dict[str, Any]
    parameters: dict[str, dict[str, float | None]]
    forecasts: dict[str, dict[str, Any]] = {}
    candidates: list[dict[str, Any]] = []
    best_set: list[dict[str, Any]] = []


def write_summary(content: dict[str, Any], path: Path) -> None:
    stamped = content | stamp("result", FORMAT_VERSION)
    text = to_json(stamped, inf_nan_mode="null", fallback=lambda numpy_value: numpy_value.tolist())
    # The standard library writes ASCII, which every reader takes.
    write_bytes(path, json.dumps(json.loads(text), indent=1).encode())


def read_summary(path: Path) -> Summary:
    try:
        check_stamp(content := dict(json.loads(path.read_bytes())), path, "result", FORMAT_VERSION)
        return Summary.model_validate(content)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is cut short or damaged ({' '.join(str(error).split()[:24])}).") from None
