"""Test what the likelihood does not: the outputs and quantities that are only predicted."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pcksurrogate.errors import some
from pcksurrogate.space import Array
from pymc_ext.calibration.check import Comparison
from pymc_ext.calibration.limits import MOST_PREDICTION_ERROR
from pymc_ext.calibration.posterior import Target, function_of, op_nodes, predicted_variables
from pymc_ext.diagnostics import plus_minus

CURE = "To predict, run the simulator itself at some of the draws."


def prediction_cautions(
    model: pm.Model, target: Target, comparison: Comparison, predicted: Array, unused: Array
) -> list[str]:
    """Name the predictions that differ between the `predicted` outputs and the simulator's, on the check's runs."""
    z, exact, rough = (part[comparison.worked] for part in (comparison.z, comparison.outputs, predicted))
    if len(z) < 2:
        return []
    # Each run has tested one row, and stands for all.
    rough = exact + np.sqrt(target.rows.count) * (rough - exact)
    derived = [
        variable for variable in [*predicted_variables(model), *model.deterministics] if op_nodes([variable])
    ]
    places = _places(model, target, op_nodes(derived))
    elsewhere = [v for v in derived if any(places[node] is None for node in op_nodes([v]))]
    cautions = [
        f"{variable.name} is not checked, and may be far off: it calls the Op at other parameters than the likelihood "
        f"does, and the surrogate is accurate only where the posterior is. {CURE}"
        for variable in elsewhere
    ]
    derived = [variable for variable in derived if variable not in elsewhere]
    values = target.variables(z)
    pairs = zip(
        derived,
        *(
            _evaluate(model, derived, values, outputs.reshape(len(z), -1, len(unused)), places)
            for outputs in (rough, exact)
        ),
        strict=True,
    )
    for variable, by_surrogate, by_simulator in pairs:
        if len(wrong := _inaccurate(by_surrogate, by_simulator)):
            name = f"{variable.name}[{wrong[0]}]" if by_simulator.shape[1] > 1 else variable.name
            others = f" The same goes for {len(wrong) - 1} more of its elements." if len(wrong) > 1 else ""
            cautions.append(
                f"The draws of {name} are not accurate, so do not quote them. They come from the surrogate, which "
                f"learns only what the data test. {_compared(by_surrogate, by_simulator, wrong[0])}{others} {CURE}"
            )
    rough, exact = (outputs.reshape(-1, len(unused)) for outputs in (rough, exact))
    if not cautions and (wrong_outputs := [i for i in _inaccurate(rough, exact) if unused[i]]):
        cautions.append(
            f"The surrogate is not accurate for output {some(wrong_outputs)} (counting from 0), which no datum is "
            f"compared with. The posterior is not affected. {_compared(rough, exact, wrong_outputs[0])} {CURE}"
        )
    return cautions


def spread_of(values: Array) -> Array:
    """The sd of each column. One that hardly varies, as an initial condition may, is judged by its rounding."""
    return values.std(axis=0) + 1e-9 * np.abs(values).max(axis=0) + 1e-300


def _places(model: pm.Model, target: Target, nodes: list[Any]) -> dict[Any, Array | None]:
    """For each of these calls of the Op, the numbers of its rows among the likelihood's; None if it has others."""
    if not nodes:
        return {}
    sampled = [model[name] for name in target.free_shapes]
    others = {variable for variable in model.basic_RVs if variable not in sampled}
    known = [node for node in nodes if not others & set(ancestors([node.inputs[0]]))]
    calls = model.replace_rvs_by_values([node.inputs[0] for node in known])
    found = target.rows.places(calls, *target.flattened(model)) if known else []
    return dict.fromkeys(nodes) | dict(zip(known, found, strict=True))


def _evaluate(
    model: pm.Model, derived: list[Any], values: dict[str, Array], outputs: Array, places: dict[Any, Any]
) -> list[Array]:
    """Each variable as (draws, elements), with these (draws, rows, m) outputs in the Op's place.

    Random ones get the same numbers each time.
    """
    if not derived:
        return []
    nodes = op_nodes(derived)
    given = [
        outputs[:, places[node]] if node.outputs[0].ndim > places[node].ndim else outputs[:, places[node], 0]
        for node in nodes
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        function = function_of(
            [*([model[name]] for name in values), *([node.outputs[0]] for node in nodes)], derived, seed=0
        )
        rows = [function(*row) for row in zip(*values.values(), *given, strict=True)]
    return [np.reshape(column, (len(rows), -1)).astype(float) for column in zip(*rows, strict=True)]


def _inaccurate(rough: Array, exact: Array) -> Array:
    """The columns whose error is too large beside their spread over the draws, the worst first."""
    with np.errstate(all="ignore"):
        # An element that varies little is judged by the others.
        spread = np.fmax(spread_of(exact), 0.2 * np.median(exact.std(axis=0)))
        errors = np.nan_to_num(np.sqrt(np.mean((rough - exact) ** 2, axis=0)) / spread, nan=np.inf)
    errors[np.all(rough == exact, axis=0)] = 0
    return np.argsort(-errors, kind="stable")[: np.sum(errors > MOST_PREDICTION_ERROR)]


def _compared(rough: Array, exact: Array, column: int) -> str:
    by_simulator, by_surrogate = (
        plus_minus(v[:, column].mean(), v[:, column].std(ddof=1)) for v in (exact, rough)
    )
    return f"On the check's {len(exact)} draws the simulator gives {by_simulator}, and the surrogate {by_surrogate}."
