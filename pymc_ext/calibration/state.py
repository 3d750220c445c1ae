"""All that a job knows beside its runs, as data that are stored with each batch, and which stage comes next."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pcksurrogate.errors import InputError, SimulatorError
from pcksurrogate.simulators import describe_failures
from pcksurrogate.space import Array
from pymc_ext.calibration.averaging import SmoothAndCheck
from pymc_ext.calibration.check import SimulatorNoise, Verdict
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.forecasting import MakeForecast, TryForecast
from pymc_ext.calibration.inference import Inference, RefineAndCheck
from pymc_ext.calibration.jacobians import TestJacobian
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.question import Settings, describe_request
from pymc_ext.calibration.refinement import Refinement, TemperedModes
from pymc_ext.calibration.search import Findings, Search
from pymc_ext.calibration.specimens import ShareSurrogate
from pymc_ext.calibration.tasks import Batch, Stage
from pymc_ext.diagnostics import mode_of_each
from pymc_ext.samplers import NoMass, effective_share


@dataclass(eq=False)
class State:
    """The stages are the `search`, then `refining` with its checks, then `forecasting`. `errands` go on beside them.

    `runs` has the ids of the runs that the stages have seen, in that order, and whether each had failed. The first
    `earlier` of them came from elsewhere. The search has ended, or waits for its next turn, while there are `findings`.
    """

    context: Context
    seed: int
    settings: Settings
    rng: np.random.Generator
    # One each to count the outputs, to draw from the prior, and to search.
    streams: list[np.random.Generator]
    noise: SimulatorNoise
    runs: dict[int, bool] = field(default_factory=dict)
    earlier: int | None = None
    errands: Stage = field(default_factory=Stage)
    search: Search | None = None
    findings: Findings | None = None
    refining: Stage = field(default_factory=Stage)
    inference: Inference | None = None
    # Idle workers have tried to refine before the search ended, with this many runs, and may try again.
    overlap_runs: int = 0
    may_overlap: bool = True
    forecasts_tried: bool = False
    forecasting: Stage = field(default_factory=Stage)
    forecasts: list[MakeForecast] | None = None
    done: bool = False
    # These two are filled in as it is stored: the landscape's scale, and values by which the model is known again.
    scale: Array | None = None
    signature: tuple[Array, Array] | None = None
    # The runs that had been planned when the search's last turn ended.
    search_ended_at: int = 0
    # For a model with several rows, this task does all the work, as the stage `refining`.
    specimens: ShareSurrogate | None = None
    jacobian_tests: list[TestJacobian] = field(default_factory=list)
    # Those that were checked before the settings changed. They serve again if their requests and the draws still hold.
    earlier_forecasts: list[MakeForecast] = field(default_factory=list)

    @classmethod
    def beginning(cls, context: Context, seed: int) -> State:
        rng = np.random.default_rng(seed)
        return cls(context, seed, context.question.changeable(), rng, rng.spawn(3), SimulatorNoise(context))

    @property
    def has_begun(self) -> bool:
        return self.search is not None or self.specimens is not None

    @property
    def stages(self) -> list[Stage]:
        """Those that may have batches under way. A search that was cut short keeps its own, for a larger budget."""
        searching = [self.search] if self.search is not None and self.findings is None else []
        return [self.errands, *searching, self.refining, self.forecasting]

    @property
    def batches(self) -> list[Batch]:
        stages = [self.errands, self.search, self.refining, self.forecasting]
        return [batch for stage in stages if stage is not None for batch in stage.batches]

    def describe_stage(self) -> str:
        if self.done or self.forecasts is not None:
            return "done" if self.done else "forecasts"
        task: ShareSurrogate | Inference | None = None if self.findings is None else self.inference
        if self.specimens is not None and self.specimens.ranking.modes:
            task = self.specimens
        if task is None:
            return "search"
        is_check = any(batch.purpose == "check" for batch in self.refining.batches)
        return "check" if is_check else f"refinement, round {task.round}"

    def verdict(self) -> Verdict | None:
        """That of the latest check."""
        if self.specimens is not None:
            return None if self.specimens.answer is None else self.specimens.answer.verdict()
        if self.inference is None or self.inference.answer is None:
            return None
        return self.inference.answer.verdict(self.inference.findings.summary)

    def move_on(self, search_is_starved: bool, has_room: bool) -> bool:
        """Begin what is due, and say whether anything was. `has_room` means that the search leaves workers idle."""
        if self.specimens is not None:
            self.done = not self.refining.waiting
            if self.done and self.specimens.answer is None:
                raise self.too_few_runs()
            return self.done
        assert self.search is not None
        moved = self._begin_errands()
        if self.findings is None and (self.search.finished or search_is_starved or self.noise.is_hopeless):
            self._end_search(self.search)
        elif self.findings is None:
            return self._overlap(self.search, has_room) or moved
        elif self.refining.waiting or self.errands.waiting or self.forecasting.waiting:
            return moved
        elif self.forecasts is None and self._next_turn(self.search):
            pass
        elif self.forecasts is None:
            self._begin_forecasts()
        else:
            log_decision("The job has ended, after %d runs.", self.context.spent)
            self.done = True
        return True

    def begin_specimens(self, task: ShareSurrogate) -> None:
        self.specimens, self.refining, self.done = task, Stage(), False
        try:
            self.refining.begin(task)
        except NoMass:
            self.give_up_refining()

    def has_met_funnel(self) -> bool:
        """Whether the descents, or the samplers after them, have foundered on a hierarchy that chains can serve.

        A centred hierarchy has its highest density in the neck of its funnel, where it has no mass.
        """
        context = self.context
        if self.search is None or not context.question.may_have_rows:
            return False
        if not self.search.optima.found or context.left <= 2 * context.check_runs():
            return False
        verdict = self.verdict() if self.done else None
        if verdict is not None and any(refusal.reason.is_the_samplers for refusal in verdict.refusals):
            has_one_mode = self.findings is not None and len(self.findings.modes) == 1
            return has_one_mode and bool(context.centring.is_linked.any())
        peaks = [mode.peak for mode in self.inference.refinement.modes] if self.inference else []
        z = np.array([point.z for point in (self.search.optima.best.top.point, *peaks)])
        return context.centring.is_in_neck(z, context.prior_draws[: context.options.funnel_draws])

    def outgrown_box(self) -> Array | None:
        """The ends of a larger box, if inputs without bounds have led to a side of theirs and there are runs for it."""
        context, options = self.context, self.context.options
        parameters = context.question.parameters
        if self.findings is None or not parameters.open_sides.any():
            return None
        best = context.domain.from_unit(self.findings.modes[0][0].point.unit[None])
        sides = parameters.cutting_sides(best, options.profile_margin)
        if self.inference is not None and self.inference.answer is not None:
            sides |= parameters.cutting_sides(self.inference.answer.x)
        has_runs = context.left >= context.check_runs() + options.runs_to_widen * context.domain.dimension
        return parameters.widened(sides) if sides.any() and has_runs else None

    def adapt(self, settings: Settings) -> None:
        """Go on under other settings. What they bear on is done again, and the rest is kept."""
        old, self.settings = self.settings, settings
        verdict, more_runs = self.verdict(), settings.runs > old.runs
        if self.specimens is not None:
            wants_more = settings.sampling != old.sampling or (more_runs and not (verdict and verdict.check))
            if wants_more and not self.refining.waiting:
                self.begin_specimens(self.specimens)
            return
        has_failed = (
            self.findings is not None and not self.refining.waiting and not (verdict and verdict.check)
        )
        was_cut_short = self.search is not None and self.findings is not None and not self.search.finished
        unchecked = any(
            task.forecast is not None and not task.forecast.checked for task in self.forecasts or ()
        )
        if more_runs and was_cut_short and not self.noise.is_hopeless:
            self.findings, self.inference, self.refining = None, None, Stage()
            assert self.search is not None
            self.search.forget_turns()
        elif self.inference is not None and (settings.sampling != old.sampling or (more_runs and has_failed)):
            self._begin_inference(self.inference.findings, self.inference.refinement)
        elif settings.forecasts == old.forecasts and not (more_runs and unchecked):
            return
        if settings.forecasts != old.forecasts:
            kept = [(batch, stack) for batch, stack in self.errands.waiting if batch.forecast is None]
            self.forecasts_tried, self.errands = False, Stage(waiting=kept)
        self.forget_forecasts()

    def new_inference(
        self, findings: Findings, refinement: Refinement | None = None, reserve: int = 0
    ) -> Inference:
        context, earlier = self.context, self.inference
        refinement = refinement or Refinement.of(context, findings, self.rng)
        modes = refinement.modes
        refinement.adopt(findings)
        if context.tempering is None:
            return RefineAndCheck(context, findings, refinement, noise=self.noise, reserve=reserve)
        if (
            isinstance(earlier, SmoothAndCheck)
            and earlier.refinement is refinement
            and refinement.modes == modes
        ):
            return replace(earlier, findings=findings, answer=None, pending=None)
        return SmoothAndCheck(
            context, findings, refinement, tempered=TemperedModes.of(refinement, context.tempering)
        )

    def forget_forecasts(self) -> None:
        self.earlier_forecasts += [task for task in self.forecasts or () if task.is_reusable]
        self.forecasts, self.forecasting, self.done = None, Stage(), False

    def give_up_refining(self) -> None:
        """The surrogate's posterior has no mass. That ends the job, unless the search may yet find better modes."""
        if self.findings is None and self.specimens is None:
            self.may_overlap, self.inference, self.refining = False, None, Stage()
            return
        message = (
            "The posterior is zero wherever the simulator seems to work. Raise runs, or narrow the bounds. "
        )
        if self.context.question.data is None:
            message += (
                "If the outputs lie on the edge of what your likelihood takes, as a mean of 0 may, the surrogate's "
                "small errors cross it: clip them, as in pm.math.maximum(op(x), 1e-9). "
            )
        raise SimulatorError(message + self._failures()) from None

    def too_few_runs(self) -> Exception:
        if failures := self._failures():
            return SimulatorError(f"Too few runs succeeded. {failures}")
        if self.context.left < self.context.batch_size and (
            self.search is None or len(self.context.table.x) < 3
        ):
            return InputError(
                "Too few of the earlier runs lie within the bounds, and none is left to make. Raise runs."
            )
        return InputError("The likelihood is zero or NaN for every run so far. Check the model and the data.")

    def _failures(self) -> str:
        return describe_failures(list(map(self.context.log.run, self.runs)), self.context.domain.names)

    def _begin_errands(self) -> bool:
        context, table, before = self.context, self.context.table, len(self.errands.waiting)
        if not self.forecasts_tried and not table.failed.all():
            self.forecasts_tried = True
            for name in context.question.forecasts:
                self.errands.begin(TryForecast(context, name, table.x[np.argmin(table.failed)]))
        if (test := TestJacobian.due(context, self.jacobian_tests)) is not None:
            self.jacobian_tests.append(test)
            self.errands.begin(test)
        is_slow = (
            len(self.runs) - (self.earlier or 0) > context.options.slow_search * context.domain.dimension
        )
        if self.findings is None and is_slow and self.noise.row is None:
            self.errands.begin(self.noise)
        return len(self.errands.waiting) > before

    def _end_search(self, search: Search) -> None:
        self.findings = search.findings()
        if self.findings is None or np.sum(~self.context.table.failed) < 3:
            raise self.too_few_runs()
        log_decision(
            "The search hands on %d modes, after %d runs.", len(self.findings.modes), self.context.spent
        )
        self.search_ended_at, inference = self.context.spent, self.inference
        if inference is not None and inference.refinement.is_of(self.findings) and not inference.yields:
            inference.findings = self.findings
            return
        # A search that has more to try keeps a share of the runs for its next turn.
        has_turn = (
            search.kept is None
            and self.context.takes_turns
            and not (search.finished or self.noise.is_hopeless)
        )
        reserve = int(self.context.options.next_turn * self.context.left) if has_turn else 0
        self._begin_inference(self.findings, None if inference is None else inference.refinement, reserve)

    def _next_turn(self, search: Search) -> bool:
        """Hand the runs that are left to the search, or else to the refinement. False if neither needs them."""
        inference, context = self.inference, self.context
        assert inference is not None and self.findings is not None
        if not search.finished and not self.noise.is_hopeless and context.spent > self.search_ended_at:
            for mode in inference.refinement.modes:
                search.optima.learn(mode.found[0], mode.peak, mode.region)
            search.kept = int(context.options.next_turn * context.left) if inference.yields else 0
            if search.may_go_on:
                log_decision("The search goes on, after %d runs.", context.spent, rule="turns")
                self.findings = None
                return True
        if is_unchecked := inference.yields:
            self._begin_inference(self.findings, inference.refinement)
        return is_unchecked

    def _overlap(self, search: Search, has_room: bool) -> bool:
        """While the search goes on, idle workers refine its best optimum, if that fits well and has no rival."""
        optima = search.optima
        if (
            not (self.may_overlap and self.context.has_many_workers and optima.found)
            or self.context.tempering
        ):
            return False
        if self.inference is not None and not self.inference.refinement.is_of(Findings.of(optima, True)):
            log_decision("The search has changed the modes, so their refinement begins anew.")
            self.inference, self.refining = None, Stage()
        search.overlap_runs = self._runs_of_overlap()
        if self.inference is not None or not has_room or optima.fits_poorly() or optima.other_fits():
            return False
        findings = Findings.of(optima, finished=True)
        self._begin_inference(replace(findings, summary=replace(findings.summary, finished=True)))
        return True

    def _runs_of_overlap(self) -> int:
        """The runs of the present inference, if any. Those of a check count only once it has passed."""
        if self.inference is None:
            return 0
        verdict, runs = self.verdict(), self.inference.refinement.runs
        return runs if verdict and verdict.check else min(runs, self.context.runs_to_refine())

    def _begin_inference(
        self, findings: Findings, refinement: Refinement | None = None, reserve: int = 0
    ) -> None:
        self.inference, self.refining = self.new_inference(findings, refinement, reserve), Stage()
        try:
            self.refining.begin(self.inference)
        except NoMass:
            self.give_up_refining()

    def _begin_forecasts(self) -> None:
        context, self.forecasts = self.context, []
        earlier, self.earlier_forecasts = self.earlier_forecasts, []
        if not context.question.predictions:
            return
        assert self.inference is not None and self.inference.answer is not None
        answer = self.inference.answer
        check, x = answer.verdict(self.inference.findings.summary).check, answer.final_inputs
        size, weights = check.effective_size, answer.comparison.importance_weights
        if check.corrected and len(weights):
            size = min(size, effective_share(weights) * len(weights))
        # All take the draws in one order, and so share their runs.
        modes, order = (
            mode_of_each(context.domain.to_unit(x)),
            np.random.default_rng(self.seed).permutation(len(x)),
        )
        kept = {
            describe_request(t.name, t.request): t
            for t in earlier
            if check.trusted and np.array_equal(t.draws, x)
        }
        for name, request in context.question.predictions.items():
            if (task := kept.get(describe_request(name, request))) is None:
                task = MakeForecast(context, name, request, x, modes, size, check.trusted, order)
                self.forecasting.begin(task)
            self.forecasts.append(task)
