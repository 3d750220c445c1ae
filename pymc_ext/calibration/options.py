"""Every constant that tunes a calibration, with its reason, and a switch for each optional rule.

Lengths are shares of the bounds, and heights are nats of log posterior, unless a comment says otherwise. The limits
that define trust are no tuning, and stand in `limits.py`.
"""

import logging
from dataclasses import dataclass, field, fields
from typing import Any

_logger = logging.getLogger(__package__)


def _rule() -> Any:
    return field(default=True, metadata={"rule": True})


@dataclass(frozen=True)
class Options:
    """`benchmarks.yardstick` switches each rule off in turn. A rule stays only if that makes the results worse."""

    # ---- Optional rules of the search
    # After a step that leaves a curved valley, try a second one back into it.
    second_order_correction: bool = _rule()
    # Step by a Kriging model of a descent's last runs, while that foretells them better than the Jacobian does.
    curved_steps: bool = _rule()
    # Begin later descents far from the earlier ones, rather than at the next best candidate.
    distant_starts: bool = _rule()
    # Pass over candidates that give the outputs of a known optimum, as on a plateau.
    skip_uninformative_starts: bool = _rule()
    # Draw later candidates from beyond a narrow prior.
    wide_starts: bool = _rule()
    # Once a step has met a jump, descend with ensembles of runs.
    ensembles: bool = _rule()
    # Where a finite difference seems to have crossed a jump, try it backwards.
    one_sided_differences: bool = _rule()
    # Where a descent ends with inputs that have no effect, draw those again.
    revive_inputs: bool = _rule()
    # Where starts keep leading to one plateau, spend the runs on reviving its inputs again.
    revive_again: bool = _rule()
    # Test whether a plateau leads to a mode, by giving its dead inputs that one's values.
    cross_plateaus: bool = _rule()
    # Count the ends in one basin as one optimum.
    join_basins: bool = _rule()
    # Test whether exchanging like inputs, or reversing one, leaves the outputs as they are.
    symmetries: bool = _rule()
    # Scan the inputs along which the landscape is rugged.
    scans: bool = _rule()
    # Scan them from the second mode too, since that has aliases of its own.
    second_scans: bool = _rule()
    # Count the starts on a good surrogate of the whole box, and follow up all their ends.
    screened_starts_count: bool = _rule()
    # Let a long search and the refinement take turns.
    turns: bool = _rule()
    # Screen the whole box with a rough surrogate, for further starts.
    screening: bool = _rule()
    # Begin one descent from a mode, with one of its inputs moved far away.
    hops: bool = _rule()
    # Ask for more starts while the best fit is poor.
    stricter_after_poor_fit: bool = _rule()

    # ---- Optional rules of the refinement
    # Where outputs depend on few of the inputs, fit each group of them by its own inputs alone.
    output_groups: bool = _rule()
    # Weight the particles towards the tails of each marginal.
    umbrella_sampling: bool = _rule()
    # In a survey, also temper from a mode's whole region.
    tempering_from_region: bool = _rule()
    # In a survey, profile the surrogate along each input, to seed particles and to find open ridges.
    surrogate_profiles: bool = _rule()
    # Count a tail as open if Laplace's estimate gives it far more mass than the particles do.
    unreached_tails: bool = _rule()
    # Place runs on both sides of a jump, to locate it.
    runs_across_jumps: bool = _rule()
    # Rule out the ground around runs that fit far worse than the patches say.
    rule_out_jumps: bool = _rule()
    # Once the search has met a jump, fit a mode as one smooth piece, with an edge for each output that jumps.
    pieces: bool = _rule()
    # Place runs on ground that is ruled out, and count what they find there as hidden.
    test_ruled_out: bool = _rule()
    # Lengthen a check, and correct the draws by it, where that is cheaper than more rounds.
    longer_checks: bool = _rule()
    # Where the surrogate stays rough, draw each round's runs at random, and pool the rounds as an importance sample.
    pooled_rounds: bool = _rule()
    # Before a check, run the simulator beyond the ends of each marginal.
    probe_ends: bool = _rule()
    # With a long check, judge what is hidden by what fresh runs found, rather than by the surrogate's error bars.
    measured_shortfall: bool = _rule()

    # ---- Optional rules of the sampling
    # Where SMC and the chains disagree, or the chains mix slowly, compare them with adaptive importance sampling.
    importance_sampling: bool = _rule()

    # ---- Workers
    # Up to this many workers share one batch size, and so one result. One descent keeps about as many busy.
    least_batch: int = 4
    # In an asynchronous job with idle workers, a stage goes on once this share of a batch has arrived, if it can do
    # without the rest. Otherwise a call is duplicated once this share of those begun with or after it has ended, and
    # at least this many of them.
    quorum: float = 0.75
    fewest_overtaking: int = 3
    # Idle workers may spend this share of the budget on refining and checking before the search has ended.
    overlap_share: float = 0.2

    # A descent is parallel with at least this many workers, and enough for two Jacobians. Fewer are busy without it.
    parallel_workers: int = 16
    # The budget must also have this many of its full batches left for each descent, which is about what one takes.
    parallel_batches: int = 12
    # Beside the trust region's step, it tries steps of these multiples of that length.
    other_steps: tuple[float, ...] = (2.0, 0.4)
    # A good step makes its trust region this many times as large. It is less than `expand`, since it tries more too.
    parallel_expand: float = 1.5
    # Its Jacobian gets one Broyden update for this many inputs before it is renewed: after a poor step, and after a
    # good one. Renewing it in every batch would save a fifth of the batches, for a quarter more runs.
    inputs_per_update: tuple[int, int] = (8, 5)
    # It has stalled if this many batches together gain too little. They do about what two serial Jacobians do.
    stalled_batches: int = 5

    # ---- Jacobians and coarse models
    # With either, a run counts for this many in a design or a round.
    guided_worth: int = 4
    # A coarse model is tried on this many runs, and is set aside if it misses this share of their variation. One that
    # is nonsense misses all of it.
    coarse_trial: int = 6
    coarse_trial_miss: float = 0.8
    # It misleads a step if it misses the simulator's change by this share of it.
    coarse_miss: float = 0.5
    # A descent differences the simulator after so many such steps, and does without the model after so many in all.
    misled_for_differences: int = 3
    most_misled: int = 9
    # The search may take this share of its budget. Each fit of a mode adds this many of its runs for each input and for
    # two more, up to this many in all.
    coarse_search_share: float = 0.6
    coarse_round: int = 12
    most_coarse_rows: int = 1000

    # ---- The prior
    prior_draws: int = 4000
    # Its mass within the bounds is weighed with this many draws, which gives it to about half a per cent.
    weighing_draws: int = 40_000
    # This many are tried to find where constraints allow it. That is enough to put eight parameters in order.
    constrained_draws: int = 1_000_000

    # ---- The search: starts
    # The first design has this many runs, and this many more for each input.
    first_design: tuple[int, int] = (4, 2)
    # The search gives up after this many first designs' worth of runs that all have a likelihood of zero.
    most_designs: int = 5
    # Below this height, a change of the outputs by σ is lost in rounding. Such runs are the last resort as starts.
    lowest_usable: float = -1e20
    # Further candidates come this many at a time, at most this many times for one start. A good start saves far
    # more runs than that.
    more_candidates: int = 4
    most_top_ups: int = 3
    # A start is chosen among two candidates for each earlier start, up to this many starts.
    choice_grows_until: int = 8
    # A distant start is the remotest among the best of every this many candidates.
    distant_among: int = 3
    # An earlier run stands in for a point of a design if it lies this near.
    near_enough: float = 0.15
    # It stands in for a step, or for a finite difference, if it is off by less than this share of that one's length.
    # Each such difference must also have this share of its length outside the span of the others.
    step_slack: float = 0.5
    difference_slack: float = 0.02
    least_pivot: float = 0.5
    # A prior is narrow if an input has a smaller sd than this. Wide candidates lie up to this many of its sds out.
    narrow_prior: float = 0.22
    prior_reach: float = 6.0
    # The most descents that many workers make side by side.
    most_starts_at_once: int = 12

    # ---- The search: unseen modes
    # The masses of the optima are tempered by this, so that one which lies 7 nats down counts for a tenth.
    mass_temperature: float = 3.0
    # After a poor fit the missing mass must fall to this, which takes seven starts that agree rather than four.
    most_missing_if_poor: float = 0.002
    # A landscape is rugged if it has this many optima, and jumps or dead inputs that can be revived.
    rugged_optima: int = 3
    # So is one in which an input has less than this effect at the best optimum, and more than this elsewhere, in σ.
    plateau_effects: tuple[float, float] = (0.1, 10.0)
    # A misfit is gross if the residuals' mean square is this many times σ².
    gross_misfit: float = 4.0
    # What a start on a good surrogate counts for, and all those of one screening that end in one optimum.
    screened_worth: tuple[float, float] = (0.5, 2.0)
    # With several modes they count only once this many real starts have ended in a mode that was known.
    repeated_starts: int = 6
    # What a start counts for if scans or remedies lead on from its end.
    indirect_worth: float = 0.75

    # ---- Turns
    # The search leaves this many runs for each input of each mode that has not been refined, but no more than this
    # share of the budget: without turns, and with them.
    left_to_refine: int = 4
    most_left_share: tuple[float, float] = (1 / 6, 1 / 3)
    # There are turns if the budget has this many runs for each input, and for four more.
    turns_budget: int = 40
    # The search's first turn ends at this share of the budget: with a good fit, and with a poor one. Each stage then
    # leaves the other this share of the rest, if that one has more to do.
    first_turn: tuple[float, float] = (0.45, 0.75)
    next_turn: float = 0.4

    # Inputs without bounds get a larger box only while this many runs are left for each input.
    runs_to_widen: int = 10
    # A hierarchy's usual scales are judged from this many draws of the prior.
    funnel_draws: int = 50

    # ---- The search: descents
    # The trust region's half-width: at first, at most, and when a descent gives up.
    first_radius: float = 0.2
    most_radius: float = 0.4
    least_radius: float = 1e-6
    # A step goes at most this share of the way to a bound, as in interior-point methods.
    to_bound: float = 0.8
    # The weight of a logarithmic barrier at the bounds. It moves an optimum that leans on one by a tenth of a nat.
    barrier: float = 0.1
    # Shares of the predicted gain below which a step is poor, and above which it is good.
    poor_step: float = 0.2
    good_step: float = 0.6
    # A poor step makes the trust region this many times smaller than itself, and a good one this many times larger.
    shrink: float = 2.5
    expand: float = 2.0
    # The longest finite difference. Curvature would spoil longer ones.
    longest_difference: float = 0.01
    # A step is tried if it promises this share of the tolerance. A fresh Jacobian has been paid for already.
    worth_if_fresh: float = 0.1
    worth_if_stale: float = 0.3
    # A move longer than this may be crossing a plateau, so it counts however little it gains.
    long_move: float = 0.05
    # A descent has converged when a fresh Jacobian promises less than this.
    converged: float = 0.3
    # It may stop sooner, when it gains less than this share of its distance from the best height seen.
    stalled: float = 0.05
    # One stall is enough if the Jacobian had promised less than this many times the tolerance.
    small_promise: float = 3.0
    # The most Jacobians in one descent, which ends a crawl along a kink or an edge.
    most_jacobians: int = 30
    # Steps curve while the Jacobian's errors exceed the Kriging's by this logarithm. One is found by at most so many
    # steps on the Kriging, which end when they add less than this share to its gain.
    path_advantage: float = 0.5
    path_steps: int = 6
    path_gain: float = 0.01
    # A path is stored with each batch, and holds four Jacobians. Those may have at most this many entries.
    largest_path: int = 50_000

    # ---- The search: optima
    # An optimum is a mode of the posterior if its Laplace mass is within this of the largest.
    mode_depth: float = 8.0
    # It competes with the best if it falls short by less than what about doubles χ², or by less than this.
    least_competitor_depth: float = 15.0
    # A fit is poor if its χ² has less than this chance, or if neighbouring residuals correlate more than this.
    implausible: float = 0.02
    smooth_residuals: float = 0.8
    # A fall by less than this does not count.
    shallow: float = 3.0
    # Two optima with the same outputs are one if the ridge between them dips by less than this, which particles cross.
    pass_depth: float = 8.0
    # It is a mode too if it holds this share of an input's variance.
    least_variance_share: float = 0.02
    # A run lies in a mode that has been learned if it lies high, and within this share of that one's region.
    learned_radius: float = 0.7
    # The shares of the way between two optima at which a valley is sought. They share a basin if no run there lies
    # lower than both by this share of their difference, and if the runs have risen by this share of it on average.
    valley_points: tuple[float, ...] = (0.2, 0.45, 0.7)
    dip_share: float = 0.25
    rise_share: float = 0.3

    # ---- The search: remedies
    # The most for one start.
    most_remedies: int = 8
    # A direction is dead if the posterior's curvature along it is below this. Candidates are drawn along it up to
    # this many times, and a plateau is crossed from at most this many of its ends.
    dead: float = 15.0
    revival_tries: int = 3
    plateau_tries: int = 3
    # A plateau is revived again this many times for each start that has led to it, beyond the first.
    revivals_per_start: int = 2

    # ---- The search: jumps
    # A step up to this long suggests one if the slopes miss its outputs by this many σ in all, by this share of what
    # they missed in the longer step before it, and by this multiple of the change that they foretold.
    jump_step: float = 0.03
    jump_size: float = 3.0
    jump_share: float = 0.6
    jump_excess: float = 1.5
    # The first is confirmed if this share of the miss remains after so many bisections. A parabola leaves a quarter.
    jump_remains: float = 0.35
    jump_bisections: int = 3
    # An ensemble begins with this sd. Its planes are fitted to the runs within about this mean square distance, in sds,
    # and the variance of their errors counts this many times.
    ensemble_sd: float = 0.2
    ensemble_reach: float = 1.5
    ensemble_caution: float = 2.0
    # A step moves it by at most this many sds for each input, and changes an sd by a factor between these.
    ensemble_step: float = 1.4
    ensemble_change: tuple[float, float] = (0.5, 1.5)
    # It ends after this many steps that together gain less than this share of its misfit.
    ensemble_patience: int = 8
    ensemble_gain: float = 0.1
    # An end that may be the best is polished with at most this many Jacobians.
    polishing_jacobians: int = 3

    # ---- The search: symmetries
    # At most this many are tested, and a group has at most this many members.
    most_guesses: int = 10
    most_symmetries: int = 24
    # One is guessed if it takes an optimum to within this of another. Outputs are the same within this many σ in all.
    symmetry_slack: float = 0.03
    same_outputs: float = 0.05

    # ---- The search: scans
    # They begin once there are this many other optima, along inputs in which one lies this many sds from the best.
    fewest_to_scan: int = 2
    rugged_sds: float = 7.0
    # An input needs none if a step at least this long changes the outputs as its slope foretells, to this cosine.
    far_step: float = 0.35
    straight: float = 0.8
    # It is linear from this cosine on. Inputs that only bend gently can together make modes that no scan finds.
    linear: float = 0.995
    # Another input is its partner if that step changes its slopes by this share. An input with more partners than this
    # is not scanned, and after this many such inputs none is.
    partner_change: float = 0.4
    most_partners: int = 3
    most_unscanned: int = 2
    # Its own difference is this many times shorter than at the optimum, since its slope may be far steeper elsewhere.
    shorter_difference: float = 4.0
    # Between stations, the outputs that it moves change by this many times their size. For a wave, a peak that lies
    # halfway then shows half of its gain.
    scan_spacing: float = 1.5
    longest_scan_step: float = 0.1
    most_stations: int = 100
    # Descents start from this many of its peaks, if those are predicted to lie within this of the best.
    most_peaks: int = 6
    peak_depth: float = 16.0

    # ---- The search: screening
    # The rough surrogate is fitted to this many runs, spread as widely as can be: with one mode, and with several.
    screening_rows: tuple[int, int] = (150, 500)
    # Outputs are clipped at this many times their median distance from the best fit, lest a few poles decide the fit.
    screening_clip: float = 3.0
    # It is good if its typical error is below this share of that distance, and below this many σ.
    good_screening: tuple[float, float] = (0.06, 5.0)
    # For a rough surrogate and for a good one: the starts on it, the distance from an optimum at which an end is new,
    # and the most new ends that are run. Descents start from at most this many of a rough one's.
    screening_starts: tuple[int, int] = (24, 150)
    screening_gap: tuple[float, float] = (0.2, 0.05)
    screened_places: tuple[int, int] = (4, 10)
    screened_descents: int = 2
    # An end is run if this many typical errors explain its misfit. A rough surrogate's is followed up if its run beats
    # this share of the candidates.
    screening_errors: float = 2.0
    screening_quantile: float = 0.9
    # With several modes it is repeated after this many starts, whenever the runs have grown by this factor.
    starts_before_screening: int = 4
    screening_growth: float = 1.3

    # ---- The search: hops
    # They are made from this many modes. Each input is moved to these quantiles of its prior, if they differ from its
    # own by this much. That takes at most this many runs for each input, and this many in all.
    hopping_modes: int = 2
    hop_quantiles: tuple[float, ...] = (0.05, 0.35, 0.65, 0.95)
    least_hop: float = 0.2
    hop_runs: tuple[int, int] = (3, 30)
    # A run is promising if it lies below the mode by less than this share of what the slopes foretell.
    hop_share: float = 0.3

    # ---- Profiles
    # They go this far down, which is enough to cross a pass to a further part of the posterior.
    profile_depth: float = 10.0
    # The first step, in sds. Where the posterior is Gaussian, it falls 12 nats and ends the profile.
    first_profile_step: float = 5.0
    # The longest step, since a longer one could pass over a mode, and the growth of a step that went well.
    longest_profile_step: float = 0.17
    profile_step_growth: float = 1.5
    # A profile need only be right to this height, plus this share of its fall so far.
    profile_tolerance: float = 1.0
    profile_tolerance_share: float = 0.1
    # The most Jacobians for one of its steps, and the most steps, which ends a crawl.
    profile_jacobians: int = 3
    most_profile_steps: int = 30
    # A failed run may be chance, so it halves the step. A profile ends at this many, or more on a surrogate.
    profile_failures: int = 2
    surrogate_profile_failures: int = 6
    # On a surrogate a step is halved and taken again, down to this share of the first, if it ends this much lower than
    # expected, or moves any input by this many times the longest step.
    shortest_retry: float = 1 / 8
    ridge_lost: float = 10.0
    ridge_leap: float = 1.4
    # Profiles end this near a bound.
    profile_margin: float = 0.02
    # On a surrogate, they start from an optimum that is sought within this radius. They seed particles down to this
    # depth. One that sticks where its ridge turns goes on along another input, up to this many times.
    surrogate_radius: float = 0.02
    seed_depth: float = 7.0
    ridge_turns: int = 2
    # Of many inputs, only so many are profiled there: those that the data inform most.
    informed_profiles: int = 5

    # ---- The refinement: rounds
    # A round has this many runs for each input of each mode, and this share of the runs of the rounds before it. Once
    # the bulk is accurate, smaller rounds follow the open ridges further for the same runs.
    round_runs: int = 2
    growth: float = 0.35
    slow_growth: float = 0.15
    # Until then, a round is enlarged to whole batches, which saves later rounds, but by no more than this factor.
    most_enlargement: int = 2
    # Every so many rounds, and before each check, a survey looks for further parts of each mode.
    survey_every: int = 4
    # At most one in this many of a round's runs goes to open ridges, and one in this many to jumps.
    ridge_one_in: int = 3
    jump_one_in: int = 2
    # New runs prefer likely particles by this power of their weight. It is low, so that the tails are learned too.
    weight_power: float = 0.05
    # They are drawn to a region's edge, which may cut the posterior off, and more so to where runs may fail.
    edge_bonus: float = 2
    failure_bonus: float = 10
    # Runs may fail where the classifier of failures is below this.
    doubtful_support: float = 0.9
    # A jump of the outputs by fewer noise sds than this is not worth runs of its own. Nor is one that leaves less than
    # this share of the mode in doubt about its side. They go near the nearest one in this many of the particles.
    small_jump: float = 0.3
    settled_share: float = 0.005
    near_jump_one_in: int = 8

    # ---- The refinement: pooled rounds
    # They begin if the expected error is still above this, and there are at most this many variables. By then the
    # rounds have made this many runs for each input: the first if the budget is running out, and otherwise the second.
    pooled_error: float = 0.3
    most_pooled_variables: int = 15
    runs_before_pooling: tuple[int, int] = (8, 30)
    # About the runs that a pool needs: at best, and with a rough surrogate.
    pool_runs: tuple[int, int] = (280, 600)
    # Such a round has at least this many runs, and otherwise at most this share of the budget. At most one in this many
    # is placed on a ridge, or at a jump. This many test ground that is ruled out, even if little is.
    fewest_pooled_runs: int = 50
    pooled_round_share: float = 0.1
    placed_one_in: int = 8
    pooled_tests: int = 3
    # The shares of its draws that go by the posterior, by its variances, by the error bars, and to all particles alike.
    pooled_shares: tuple[float, ...] = (0.4, 0.2, 0.2, 0.2)
    # Those draws reach a valley that the surrogate has misplaced, unless the runs beside it lie this far down.
    far_beside: float = 5.0

    # ---- The refinement: ground that is ruled out
    # A run that fits badly rules ground out if the patches overrate its log-likelihood by this much. The classifier
    # of such runs is raised by this much, in favour of the posterior.
    overrated: float = 2.5
    lenience: float = 0.3
    # The odds of a particle on such ground, and one in how many of a round's runs tests it.
    ruled_out_odds: float = 0.3
    test_one_in: int = 4
    # All of it counts as hidden until there are this many tests. The estimate uses at least this many of the last.
    fewest_tests: int = 5
    recent_tests: int = 16

    # ---- The refinement: pieces
    # A run is fitted if no output lies this many σ beyond those of the good runs.
    piece_margin: float = 2.0
    # Any other shows an edge if an output is missed by this many σ, and the fit puts it within this of the peak.
    edge_jump: float = 1.5
    edge_depth: float = 40.0
    most_edges: int = 40
    # Particles go by this power of their chance of lying within the edges. A half would give the most even weights, but
    # a run beyond an edge teaches the fit nothing. A point is near an edge below this chance.
    edge_power: float = 0.7
    doubtful_chance: float = 0.9
    # These replace `pooled_shares`, since such particles allow for the errors already.
    piece_shares: tuple[float, ...] = (0.0, 0.1, 0.0, 0.9)

    # ---- The refinement: regions and particles
    # A patch's metric is kept, and only improved, while it has at least this many runs and they have grown by less
    # than this factor.
    fewest_to_keep_metric: int = 150
    metric_growth: float = 1.7
    # A fit in groups of outputs needs no rival if its loss is below this, which is about its mean squared error in σ².
    accurate_groups: float = 0.01
    # A region reaches this many times as far as its farthest good run.
    region_margin: float = 1.5
    # A run counts as good if its log-likelihood falls short of the prediction by less than this.
    confirmed: float = 3.0
    # About the inverse variance of a uniform prior on the unit cube. It bounds directions that the data leave free.
    prior_curvature: float = 11
    # Particles for each mode: this many, and this many more for each variable, up to this many.
    particles: tuple[int, int] = (500, 100)
    most_particles: int = 2000
    # The likelihood is tempered by this, so that the runs surround the posterior.
    temperature: float = 1.3
    # SMC's moves at each stage and at the last.
    particle_moves: tuple[int, int] = (3, 6)
    # The shares of a starting mixture: most for what is known, and enough for a second guess to take hold.
    mixture_shares: tuple[float, float] = (0.7, 0.3)
    # A Gaussian that fills a region has at most this sd, since a wider one would have no draw inside the bounds.
    widest_sd: float = 0.3

    # ---- The refinement: what is not known yet
    # A place is unknown if its log-likelihood has a larger error than this, or lies beyond this share of its region's
    # radius. Such an edge is open if its mode has at least this share of the mass.
    unsure: float = 1.0
    edge: float = 0.9
    open_mode_share: float = 1e-3
    # Where errors are large throughout, it must have this many times the typical one.
    beyond_typical: float = 2.5
    # A place near a boundary counts as having this error.
    boundary_error: float = 0.5
    # A ridge is open while its profile is within this of the top, and either beyond this share of its region's
    # radius, or less sure than it is low.
    open_depth: float = 5.0
    open_edge: float = 0.8
    # A tail begins this many sds out. It matters if it may add this share to a variance, and is unreached if the
    # particles give it this many times less. Laplace's estimate is no closer than that.
    tail_sds: float = 5.0
    tail_share: float = 0.5
    tail_shortfall: float = 8.0
    # The surrogate's error bars are scaled by the errors of this many last rounds, once there are this many errors.
    scaling_rounds: int = 2
    fewest_errors: int = 4

    # ---- The refinement: what fresh runs show
    # The posterior lacks mass where a run fits better than predicted by this much. That is judged from at least this
    # many runs, and open ridges are refuted if this many runs on them in a row were low.
    underrated: float = 2.0
    fewest_for_shortfall: int = 30
    ridge_tests: int = 3
    # A run lies beside a valley if a step of about this length leaves at most this share of its squared error.
    valley_step: float = 0.05
    valley_share: float = 0.1
    # The ends of a mode are probed if it has this share of the mass. The first run lies this many sds beyond where the
    # surrogate has fallen by this height, and each further step is this many times the last. An end is open if the runs
    # add this share to its variance.
    probed_share: float = 0.02
    probe_step: float = 0.5
    probe_depth: float = 7.0
    probe_growth: float = 2.5
    probed_variance: float = 0.15

    # ---- Sampling
    # Each mode is drawn with at least this share, and all such modes with at most this one. None is lifted by more
    # than this factor.
    least_mode_share: float = 0.03
    most_lifted_share: float = 0.3
    most_lift: float = 1000.0
    # SMC's fewest particles, and its moves at each stage and at the last.
    fewest_particles: int = 500
    sampling_moves: tuple[int, int] = (4, 8)
    # More is tried before the check sees the draws: above this R-hat, below this effective share, and beyond this share
    # of the disagreement's limit. SMC then has these multiples of its particles, and DRAM their squares of its steps.
    well_mixed: float = 1.01
    least_effective_share: float = 0.15
    good_agreement: float = 0.9
    sampling_efforts: tuple[int, ...] = (2, 3)
    # The later efforts are made only if the draws miss a limit of trust, and by less than this factor.
    within_reach: float = 2.5
    # Importance sampling serves up to this many variables. A round has this many draws, in these shares from its own
    # mixture and from the refinement's. A point counts in the next fit at most this many times. This many are kept
    # for each chain, if all together are worth this many equal ones.
    most_importance_variables: int = 20
    importance_draws: int = 50_000
    importance_shares: tuple[float, float] = (0.85, 0.15)
    importance_copies: float = 4.0
    importance_kept: int = 2500
    least_importance_size: int = 400
    # DRAM has at most this many regions for each mode, and in all. They are fitted this many times over.
    most_regions: tuple[int, int] = (20, 120)
    mixture_fits: int = 5
    # Between two draws it takes this many steps, and this many more for each variable. It tunes for this many draws,
    # and makes this many times the draws that are kept.
    dram_steps: tuple[float, float] = (2, 0.6)
    dram_tuning: int = 100
    dram_surplus: int = 2
    # With this many variables, the first further effort goes to NUTS. Then its acceptance, and its draws to tune.
    fewest_for_nuts: int = 15
    nuts_acceptance: float = 0.9
    nuts_tuning: int = 400

    # ---- The check
    # It is tried once the log-likelihood's expected error is this small. A correction bears more. After a check has
    # failed, the error must fall by this factor.
    ready: float = 0.2
    ready_to_correct: float = 0.4
    stricter: float = 0.7
    # Or else the runs of the rounds must grow by this one, before their pool is tried again.
    pool_growth: float = 1.25
    # The error's fall is judged from this many rounds, as a power of the runs between these two.
    trend_rounds: int = 3
    slowest_decay: float = 0.3
    fastest_decay: float = 2.0
    # Another round is preferred unless it costs this many runs more, since it also improves the tails.
    for_accuracy: int = 40
    # A longer check is tried if it seems to need at most this many times the runs that are left. It begins with this
    # share of those, and grows by at least this many.
    optimism: float = 1.3
    first_share: float = 0.4
    fewest_added: int = 12
    # The rounds pause where they leave it this share of the budget, if it seems to need that much.
    most_check_share: float = 0.35
    # It takes this share of the runs so far, within these limits. A smaller budget than this gives it this share.
    check_share: float = 0.05
    check_runs: tuple[int, int] = (24, 100)
    least_checked_budget: int = 40
    starved_check_share: float = 0.25
    # More runs seldom help when only the sampler fails, so the job ends after this many such checks.
    sampler_attempts: int = 2
    # The simulator's noise is measured once the search has taken this many runs for each input, or the refinement
    # this many rounds. With this many times the noise that a check bears, none will pass by luck.
    slow_search: int = 80
    slow_rounds: int = 6
    hopeless_noise: float = 2.0

    # ---- A noisy simulator
    # Its noise is measured on at least this many values.
    noise_values: int = 12
    # The search is tempered until the noise over all outputs is this share of σ. It leaves this share of the runs.
    tempered_noise: float = 0.5
    noisy_share: float = 0.5
    # Each round lowers the temperature by this factor, down to the check's, which lies in this range. Its runs thus
    # lie up to three times as wide as the posterior. Wider ones would be fewer, but would miss more within it.
    cooling: float = 3.0
    check_temperatures: tuple[float, float] = (2.0, 9.0)
    tempered_particles: int = 300
    # A check plans for a mean's standard error to be this many times below its limit, and has at least this many runs.
    # A round with less than this share of all rounds' runs is left out.
    noisy_margin: float = 4.3
    fewest_noisy_runs: int = 60
    negligible_round: float = 0.1
    # A budget that would have to be this many times as large is not spent.
    hopeless_budget: float = 3.0

    # `check_posterior` also runs this many draws, moved outwards by this much over the root of the variables' number.
    outer_probes: int = 16
    probe_inflation: float = 2.0

    # ---- Several rows: the survey
    # Its first design has this many runs for each input, and for one more. It grows, up to this share of the budget,
    # until the rough surrogate meets its limit. That has at most this many runs.
    survey_design: int = 10
    survey_share: float = 0.25
    survey_rows: int = 200
    # The chains of one survey that are annealed, and those that start far apart. Their starts are chosen among this
    # many draws of the prior, in which the specimens' own variables and the others are scaled by these factors.
    survey_starts: tuple[int, int] = (3, 4)
    distant_candidates: int = 30
    start_inflation: tuple[float, float] = (0.3, 1.5)
    # The most surveys that are made until enough chains agree.
    most_surveys: int = 4
    # The powers of the likelihood through which a chain goes, with this many draws for each.
    annealing: tuple[float, ...] = (0.003, 0.02, 0.1, 0.3)
    annealing_draws: int = 24
    # Two chains are in one mode if no mean differs by this many of their combined sds.
    same_mode_sds: float = 3.0
    # The error of a chain's log mass, over the root of the number of variables.
    mass_noise: float = 0.25
    # So many other modes are weighed by SMC.
    most_weighed: int = 3

    # ---- Several rows: rounds
    # On a new surrogate a chain makes this many draws at a time, at most this many times, and then this many to keep.
    settling_draws: int = 32
    most_settlings: int = 8
    cloud_draws: int = 100
    # In the rounds, a wall gives way by the inverse of this, in widths of the box. To get inside, it begins this many
    # times that far in.
    wall_stiffness: float = 100.0
    wall_margin: float = 3.0
    # A region reaches this many times as far as its farthest row, and holds this many runs for each input and one more.
    cloud_margin: float = 1.2
    cloud_runs: int = 4
    # A mode uses another's surrogate if this share of its rows lies in that one's region.
    hosted_share: float = 0.98
    # Errors are judged at this many rows. Runs are placed among at most this many, half of which are moved outwards by
    # this factor, and prefer those near large errors by this power.
    cloud_rows: int = 1000
    most_candidates: int = 4000
    cloud_inflation: float = 1.5
    error_power: float = 0.4
    # After this many rounds, a large error no longer keeps a mode that lies far down and has stopped rising.
    patient_rounds: int = 3
    # However well its error bars have held, they are scaled by no less than this.
    least_error_factor: float = 0.5
    # A check is tried once the log-likelihood's expected error is this small. It has a run for each row, within these
    # limits. A row is hidden beyond this many times its region's radius.
    specimens_ready: float = 0.08
    row_check_runs: tuple[int, int] = (48, 120)
    hidden_radius: float = 1.3
    # After a check has failed, the next waits until the runs have grown by this factor.
    recheck_growth: float = 1.4

    # ---- Several rows: sampling
    # The geometry for the record is fitted to this many draws. NUTS then tunes only its step, for this many.
    geometry_draws: int = 400
    step_tuning: int = 100
    specimens_acceptance: float = 0.8
    deepest_tree: int = 7
    # The particles of each run of SMC. So many of their moves at the end count as draws, and so many more for each
    # variable, since the largest of many chance differences is large.
    hamiltonian_particles: int = 64
    hamiltonian_moves: tuple[float, float] = (12, 0.02)

    # ---- Forecasts
    # Each batch has this many typical draws, and this many extreme ones. No more typical ones than this are run.
    typical_draws: int = 24
    extreme_draws: int = 8
    most_forecast_draws: int = 480
    # The first fit uses earlier runs near the posterior: this many, and this many more for each input.
    forecast_rows: tuple[int, int] = (10, 6)
    # Its regions reach this many times as far as the farthest draw.
    forecast_margin: float = 1.3
    # Outputs are fitted in the logarithm if they are positive, and span more than this factor.
    wide_range: float = 4.0
    # Candidates are judged at no more draws than this, and by a forecast's sd at no more rows than this.
    most_kept_draws: int = 4000
    most_kept_rows: int = 40


RULES = tuple(entry.name for entry in fields(Options) if entry.metadata)


def log_decision(message: str, *values: object, rule: str | None = None) -> None:
    """Write one line to Python's logging. The record's `rule` names the optional rule that acted, if one did."""
    _logger.info(message, *values, extra={"rule": rule})
