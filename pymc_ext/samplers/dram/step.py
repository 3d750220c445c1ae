"""DRAM as a PyMC step method."""

from __future__ import annotations

import operator
import os
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.replace import graph_replace
from rich.progress import TextColumn
from rich.table import Column

from pcksurrogate._support import one_blas_thread
from pcksurrogate.errors import InputError, warn, whole_number
from pcksurrogate.space import Array
from pymc_ext.compat import ChainSetUp
from pymc_ext.errors import CalibrationWarning
from pymc_ext.samplers.compiled import VectorFunction, flatten
from pymc_ext.samplers.dram import adaptation, chain

# Entering compiled code costs as much as tens of steps, so a lone step computes draws ahead.
DRAWS_AHEAD = 50
# On a Gaussian, draws are then nine tenths independent, and more steps would buy little.
STEPS_FOR_EACH_DIMENSION = 5
_SHOWN = {"accept_first": "1st stage", "accept_second": "2nd stage"}


@dataclass_state
class DRAMState(StepMethodState):
    tune: bool
    _proposal: Any
    _ahead: list
    _position: Any
    _log_density: float
    _reported_nan: bool


class DRAM(ChainSetUp, BlockedStep):
    """Delayed-rejection adaptive Metropolis: a gradient-free step method for continuous variables.

    A rejected proposal is followed by a shorter one, and the proposal's covariance is learnt
    from the chain. The chain runs in compiled code, many steps for each draw. A model that Numba
    cannot compile, such as a Python black box, runs the same algorithm in Python.

    Parameters
    ----------
    vars : list, optional
        The variables to sample. By default, all continuous ones.
    steps_per_draw : int, optional
        By default 5 for each dimension, or 1 if the model cannot be compiled.
    initial_covariance : float, (d,) or (d, d) array, optional
        The first proposal's covariance, on PyMC's transformed scale. By default it is found by
        probing the log-density along each axis.
    adapt_after : int
        The non-adaptation period, in steps.
    second_stage_scale : float
        The second proposal's standard deviation over the first's. 0 gives adaptive Metropolis.
    keep_adapting : bool
        Go on adapting after tuning, as the paper does. By default the proposal is then frozen.
    compiled : bool
        False runs the chain in Python, without compiling the model for Numba.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods. `compile_kwargs` is ignored.

    Notes
    -----
    The statistics of each draw are ``accept_first`` and ``accept_second`` (the shares of its
    steps that moved at each stage), ``steps``, ``evaluations``, ``nan_proposals`` and ``lp``.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=DRAM())
    """

    name = "dram"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "lp": (np.float64, []),
        "accept_first": (np.float64, []),
        "accept_second": (np.float64, []),
        "steps": (np.int64, []),
        "evaluations": (np.int64, []),
        "nan_proposals": (np.int64, []),
    }
    _state_class = DRAMState

    def __init__(
        self,
        vars: Any = None,
        *,
        steps_per_draw: int | None = None,
        initial_covariance: ArrayLike | None = None,
        adapt_after: int = 0,
        second_stage_scale: float = 0.2,
        keep_adapting: bool = False,
        compiled: bool = True,
        model: Any = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = (
            model.continuous_value_vars if vars is None else get_value_vars_from_user_vars(vars, model)
        )
        if not self.vars or any(variable.dtype in pm.vartypes.discrete_types for variable in self.vars):
            raise InputError("DRAM samples continuous variables only. Leave discrete ones to another step.")
        if not 0 <= second_stage_scale < np.inf:
            raise InputError(f"second_stage_scale must be at least 0, not {second_stage_scale!r}.")
        point = model.initial_point(0) if initial_point is None else initial_point
        self._layout, size = [], 0
        for variable in self.vars:
            value = np.asarray(point[variable.name])
            self._layout.append(
                (variable.name, slice(size, size := size + value.size), value.shape, value.dtype)
            )
        self.initial_covariance = (
            None if initial_covariance is None else _as_covariance(initial_covariance, size)
        )
        self.adapt_after = whole_number("adapt_after", adapt_after, 0)
        self.second_stage_scale, self.keep_adapting = float(second_stage_scale), keep_adapting
        if steps_per_draw is not None:
            whole_number("steps_per_draw", steps_per_draw, 1)

        others = [variable for variable in model.value_vars if variable not in self.vars]
        self._others = [(variable.name, variable.dtype) for variable in others]
        vector, parts = flatten(self.vars, [shape for _, _, shape, _ in self._layout])
        self._function = VectorFunction(vector, graph_replace(model.logp(), parts)[None], others, compiled)
        self.compiled = self._function.native
        self.steps_per_draw = int(steps_per_draw or (STEPS_FOR_EACH_DIMENSION * size if self.compiled else 1))
        self._process = os.getpid()
        self.start_chain(get_random_generator(rng))
        # Compile the loop before PyMC forks, so that the chains need not each do so.
        self._advance(self._arguments(point), np.zeros(size), adaptation.new_proposal(np.eye(size), 0), 0)

    def start_chain(self, rng: np.random.Generator) -> None:
        """Forget all that an earlier chain learnt."""
        self.rng, self.tune = rng, True
        self._proposal: Any = None
        self._ahead: list[tuple[Array, dict[str, Any]]] = []
        self._position: Any = None
        self._data: list[Any] = []
        self._log_density, self._reported_nan = -np.inf, False

    def stop_tuning(self) -> None:
        self.tune, self._ahead = False, []
        counters = None if self._proposal is None else self._proposal.counters
        if counters is not None and counters[adaptation.STEPS] and not counters[adaptation.MOVES]:
            warn(
                "DRAM accepted no move while tuning. Tune for longer, give a smaller initial_covariance, "
                "or check that the density is positive around the start.",
                CalibrationWarning,
            )

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        if self._data_changed():
            self._ahead, self._position = [], None
        last = self._position
        undisturbed = last is not None and all(point[name] is last[name] for name in last)
        if not (undisturbed and self._ahead):
            self._compute_ahead(point)
        x, statistics = self._ahead.pop()
        self._position = {
            name: x[part].reshape(shape).astype(dtype) for name, part, shape, dtype in self._layout
        }
        self._log_density = statistics["lp"]
        return {**point, **self._position}, [statistics]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Below NUTS and Slice, so that PyMC's own choices stay as they are."""
        return Competence.COMPATIBLE if var.dtype in pm.vartypes.continuous_types else Competence.INCOMPATIBLE

    def _data_changed(self) -> bool:
        """Whether `pm.set_data` or the like has been called since the last step. It replaces the arrays."""
        before, self._data = self._data, self._function.data()
        return len(before) != len(self._data) or not all(map(operator.is_, before, self._data))

    def _compute_ahead(self, point: dict[str, Array]) -> None:
        if self._process != os.getpid():
            # This is a chain's own process, in which PyMC limits BLAS only if it did not fork.
            self._process = os.getpid()
            one_blas_thread()
        x, arguments = self._flat(point), self._arguments(point)
        unmoved = self._position is not None and np.array_equal(x, self._flat(self._position))
        if unmoved and self._ahead:
            return
        # Another step may have changed the other variables, and with them the density at x.
        if self._others or not unmoved:
            self._log_density = float(
                np.nan_to_num(self._function(x, arguments)[0], nan=-np.inf, neginf=-np.inf)
            )
        if self._proposal is None:
            covariance = self.initial_covariance
            if covariance is None:
                covariance = adaptation.probe_covariance(
                    lambda at: float(self._function(at, arguments)[0]), x
                )
            self._proposal = adaptation.new_proposal(covariance, self.adapt_after)
        count = DRAWS_AHEAD if self.compiled and not self._others else 1
        draws, counts = self._advance(arguments, x, self._proposal, count)
        steps = self.steps_per_draw
        statistics = (
            dict(
                zip(
                    self.stats_dtypes_shapes,
                    (lp, first / steps, second / steps, steps, calls, nans),
                    strict=True,
                )
            )
            for lp, first, second, calls, nans in counts.tolist()
        )
        self._ahead = list(zip(draws, statistics, strict=True))[::-1]
        self._report(counts)

    def _advance(self, arguments: Any, x: Array, proposal: Any, count: int) -> tuple[Array, Array]:
        kept = adaptation.COVARIANCE if self.keep_adapting else adaptation.FROZEN
        adapting = adaptation.COVARIANCE_AND_SCALE if self.tune else kept
        draws, counts = np.empty((count, len(x))), np.zeros((count, chain.STATISTICS))
        settings = self.second_stage_scale, adapting, self.steps_per_draw, self.rng
        self._function.run(chain.advance, arguments, x, self._log_density, proposal, *settings, draws, counts)
        return draws, counts

    def _report(self, counts: Array) -> None:
        if not self.tune and counts[0, chain.LOG_DENSITY] == -np.inf:
            raise pm.exceptions.SamplingError(
                "DRAM found no point of positive density. Give initvals inside the support, or tune for longer."
            )
        if not self._reported_nan and counts[:, chain.NAN_PROPOSALS].any():
            self._reported_nan = True
            warn(
                "The log-density was NaN at some proposals. DRAM treats those as impossible, and counts "
                "them in the statistic nan_proposals.",
                CalibrationWarning,
            )

    def _flat(self, point: dict[str, Array]) -> Array:
        return np.concatenate([np.ravel(point[name]) for name, *_ in self._layout], dtype=float)

    def _arguments(self, point: dict[str, Array]) -> tuple[Array, ...]:
        return self._function.arguments(*(np.asarray(point[name], dtype) for name, dtype in self._others))

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        columns = [
            TextColumn(f"{{task.fields[{key}]:.2f}}", table_column=Column(title, ratio=1))
            for key, title in _SHOWN.items()
        ]
        return columns, {key: [0.0] * n_chains for key in _SHOWN}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda statistics: {key: statistics[key] for key in _SHOWN},)


def _as_covariance(given: ArrayLike, size: int) -> Array:
    matrix = np.array(given, dtype=float)
    if matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    try:
        if (
            matrix.shape == (size, size)
            and np.allclose(matrix, matrix.T)
            and np.isfinite(np.linalg.cholesky(matrix)).all()
        ):
            return matrix
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        f"initial_covariance must be a positive number, {size} positive variances, or a symmetric "
        f"positive-definite ({size}, {size}) matrix."
    )


# Last in the list, since PyMC breaks ties in competence in favour of the earlier step.
pm.step_methods.STEP_METHODS.append(DRAM)
