"""Adaptive importance sampling. It is one pure function, which is traced or else driven by Python.

Each stage draws from one proposal, and refits it if those draws fall short. The result is the last stage's draws alone,
so its weights and its estimate of the evidence owe nothing to the points that the proposal was fitted to.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from mixjax import limits
from mixjax.inference.method import Plan
from mixjax.inference.posterior import weights
from mixjax.inference.posterior.batched import densities
from mixjax.inference.posterior.nuts import NUTS
from mixjax.inference.posterior.proposal import TMixture, degrees_of_freedom
from mixjax.inference.posterior.sample import Posed, PosteriorMethod, Sample
from mixjax.inference.posterior.scouts import Sightings, scout
from mixjax.inference.posterior.stage import Space, Stage
from mixjax.inference.posterior.target import build_target, log_volume
from mixjax.numerics.control_flow import put, when, while_loop
from mixjax.numerics.special import log_sum_exp, softmax
from mixjax.runtime import controls
from mixjax.runtime.progress import searching

# A stage gives up once it expects to need more than this many draws for each effective one. The first only adapts.
PATIENCE = (0, 2, 3, 3, 4, 5, 6, 8, 10, 12)
# A proposal fits less well with more coordinates, so with this many the patience is doubled.
COORDINATES_TO_DOUBLE = 18
# A stage first draws this many for each coordinate. As many are kept, or MIN_KEPT, to refit later proposals to.
DRAWS_PER_COORDINATE = 48
MIN_KEPT = 512
# For a refit, the weights are flattened until they are worth this many draws for each coordinate.
MIN_ESS_PER_COORDINATE = 5
# In a refit, the points that have escaped the proposal get this share of the weight.
ESCAPED_SHARE = 0.1
MAX_PARETO_K = 0.7
# An alarm is a stage with an escape, or with a draw of this much influence. Each adds so many passes of the scouts.
ALARMING_INFLUENCE = 0.4
PASSES_PER_ALARM = 2
MAX_PASSES = 7


class _Progress(NamedTuple):
    number: Any  # of stages so far
    stage: Stage
    proposal: TMixture
    sightings: Sightings
    kept: Any  # equally weighted points from the stages so far
    worth: Any  # their effective size
    alarms: Any
    is_trusted: Any


def _block(goal: int) -> int:
    """How many draws are taken at once."""
    return 64 * -(-goal // 256)


def _no_draws(space: Space, goal: int) -> Stage:
    xp, room = space.problem.xp, max(PATIENCE[-1] * goal, DRAWS_PER_COORDINATE * space.size)
    room = _block(goal) * -(-room // _block(goal))
    values = xp.zeros((room, (~space.problem.is_fixed).sum()))
    return Stage(0, xp.zeros((room, space.size)), xp.zeros(room) - np.inf, xp.zeros(room), values)


def _draw(space: Space, goal: int, number: Any, proposal: TMixture) -> Stage:
    xp, block = space.problem.xp, _block(goal)
    least = max(DRAWS_PER_COORDINATE * space.size, 2 * block)
    patience = xp.asarray(PATIENCE)[number] * (1 + (space.size / COORDINATES_TO_DOUBLE) ** 2)

    def add(stage: Stage) -> Stage:
        uniform, normals = space.noise((number, 0, stage.size), 1, (block, space.size + degrees_of_freedom(space.size)))
        z = proposal.draw(uniform[0], normals)
        posterior, prior = densities(space.target, z @ space.places).T
        log_weights = xp.nan_to_num(posterior - proposal.log_density(z), nan=-np.inf, neginf=-np.inf)
        new = zip(stage[1:], (z, log_weights, posterior - prior, space.free_values(z)), strict=True)
        return Stage(stage.size + block, *(put(x, stage.size + np.arange(block), own) for x, own in new))

    def goes_on(stage: Stage) -> Any:
        progress = stage.progress(goal)
        is_promising = (progress < 1) & (stage.size < patience * goal * progress) & (stage.size < len(stage.z))
        return (stage.size < least) | is_promising

    return while_loop(goes_on, add, _no_draws(space, goal))


def _refit(space: Space, escaped: Any, now: _Progress) -> _Progress:
    """Points count by their influence, so the proposal is heavier than the posterior where a draw has a long reach."""
    xp, stage, count = space.problem.xp, now.stage, len(now.kept)
    uniforms = space.noise((now.number, 2, 0), 2)[0]
    aimed = weights.flattened(stage.log_influence(stage.log_weights, stage.values), MIN_ESS_PER_COORDINATE * space.size)
    ess, share = weights.effective_size(aimed), ESCAPED_SHARE * escaped.any()
    z = xp.vstack([now.kept, stage.z[weights.resample(softmax(aimed), uniforms[0], count)], now.sightings.z])
    of_stages = xp.repeat(xp.stack([now.worth, ess]), count) / (count * (now.worth + ess))
    of_scouts = escaped / xp.maximum(escaped.sum(), 1)
    each = xp.concatenate([(1 - share) * of_stages, share * of_scouts])
    proposal = when(escaped.any(), lambda old: old.reaching(now.sightings.z, of_scouts), now.proposal)
    return now._replace(
        proposal=proposal.refitted(z, each, xp.minimum(now.worth + ess, 2 * count)),
        kept=z[weights.resample(each, uniforms[1], count)],
        worth=xp.minimum(now.worth + ess, count),
    )


def _one_stage(space: Space, goal: int, last: _Progress) -> _Progress:
    xp, number, proposal = space.problem.xp, last.number, last.proposal
    stage = _draw(space, goal, number, proposal)
    is_enough = (stage.progress(goal) >= 1) & (number > 0)
    is_shaken = (stage.log_influence(stage.log_weights, stage.values).max() > np.log(ALARMING_INFLUENCE)) & (number > 0)
    passes = (is_enough | is_shaken) * xp.minimum(1 + PASSES_PER_ALARM * (last.alarms + is_shaken), MAX_PASSES)
    sightings = scout(space, stage, proposal, last.sightings, number, passes)
    escaped = sightings.escaped(space, stage, proposal)
    has_light_tail = weights.pareto_k(stage.log_weights, int(3 * (2 * goal) ** 0.5)) < MAX_PARETO_K
    is_trusted, is_usable = is_enough & has_light_tail & ~escaped.any(), stage.log_weights.max() > -np.inf
    now = last._replace(
        stage=stage, sightings=sightings, alarms=last.alarms + (is_shaken | escaped.any()), is_trusted=is_trusted
    )
    now = when(~is_trusted & is_usable, functools.partial(_refit, space, escaped), now)
    return now._replace(number=xp.where(is_usable, number + 1, len(PATIENCE)))


@np.errstate(all="ignore")
@searching("Sampling")
def sample_by_importance(method: PosteriorMethod, posed: Posed, plan: Plan, seed: Any) -> Sample:
    """Equally weighted draws in a random order. The "chains" are only a way to arrange them."""
    problem, shape = posed.prepared.problem, (plan.chains, plan.draws or method.draws)
    xp, goal = problem.xp, max(shape[0] * shape[1], controls.current().min_ess)
    target = build_target(problem, posed.priors, (), (), tight=False)
    space = Space(problem, jax.device_put(target) if xp is np else target, seed)
    proposal = TMixture.at_modes(posed.modes, problem.free)
    kept = xp.zeros((max(DRAWS_PER_COORDINATE * space.size, MIN_KEPT), space.size))
    first = _Progress(0, _no_draws(space, goal), proposal, Sightings.none(space), kept, xp.zeros(()), 0, np.False_)
    stages = min(len(PATIENCE), controls.current().max_stages)
    last = while_loop(
        lambda now: (now.number < stages) & ~now.is_trusted, functools.partial(_one_stage, space, goal), first
    )

    stage = last.stage
    chosen, is_faithful = stage.resampled(space.noise((0, 3, 0), 1 + shape[0] * shape[1])[0])
    ess, constant = weights.effective_size(stage.log_weights), problem.log_constant()
    evidence = log_sum_exp(stage.log_weights) - xp.log(stage.size) + constant + posed.priors.log_constant
    points = stage.z[chosen] @ space.places
    posterior = stage.log_weights[chosen] + last.proposal.log_density(stage.z[chosen])
    prior = posterior - stage.log_kernel[chosen] - log_volume(target.priors, target.transform, points)
    return Sample(
        values=space.values(stage.z[chosen]).reshape(*shape, -1),
        log_likelihood=stage.log_kernel[chosen].reshape(shape) + constant,
        diverging=xp.zeros(shape, bool),
        effects=(),
        statistics={"lp": posterior.reshape(shape) + constant, "log_prior": prior.reshape(shape)},
        diagnostics=xp.where(problem.is_fixed[:, None], np.nan, ess * np.array([1, 1, np.nan])),
        is_trusted=last.is_trusted & is_faithful,
        log_evidence=xp.stack([evidence, xp.where(xp.isnan(evidence), np.nan, xp.sqrt(1 / ess - 1 / stage.size))]),
    )


NO_EFFECTS = "takes no group terms or smooths, whose many effects no proposal could match. Use method='nuts'."
IMPORTANCE = PosteriorMethod(
    name="importance",
    title="importance sampling, {total:,} draws, seed {seed}",
    groups_refusal=NO_EFFECTS,
    smooths_refusal=NO_EFFECTS,
    draw=sample_by_importance,
    warmup=NUTS.warmup,
    draws=500,
    draws_limit=limits.POSTERIOR_DRAWS,
    fallback=NUTS.name,
)
