"""A search for posterior mass that a proposal misses, which its own weights cannot show. NumPy or JAX.

Scouts are short Hamiltonian chains. They follow the posterior itself, from doubtful draws and from far out along its
axes. A point that they visit has escaped the proposal if one draw there would change a variance by much.
"""

from typing import Any, NamedTuple

import numpy as np

from mixjax.inference.posterior import weights
from mixjax.inference.posterior.batched import short_chains
from mixjax.inference.posterior.proposal import TMixture
from mixjax.inference.posterior.stage import Space, Stage
from mixjax.numerics.control_flow import for_loop, put
from mixjax.numerics.special import softmax

SCOUTS = 16
TRANSITIONS = 6
# This many of them start afresh in each pass, between these numbers of SDs from the centre.
OUTRIDERS = 12
OUTPOST_DISTANCES = (3.0, 7.0)
# Their steps range between these multiples of the usual length.
STEP_RANGE = (0.3, 1.2)
MAX_INFLUENCE = 0.2
REMEMBERED = 128


class Sightings(NamedTuple):
    """The points of most influence so far. Each later proposal must cover them too."""

    z: Any  # (REMEMBERED, free coordinates)
    log_densities: Any
    most: Any  # the greatest log influence that each has had

    @classmethod
    def none(cls, space: Space) -> "Sightings":
        xp = space.problem.xp
        return cls(xp.zeros((REMEMBERED, space.size)), *(xp.zeros((2, REMEMBERED)) - np.inf))

    def log_influence(self, space: Space, stage: Stage, proposal: TMixture) -> Any:
        return stage.log_influence(self.log_densities - proposal.log_density(self.z), space.free_values(self.z))

    def escaped(self, space: Space, stage: Stage, proposal: TMixture) -> Any:
        return self.log_influence(space, stage, proposal) > np.log(MAX_INFLUENCE)


def _outposts(space: Space, proposal: TMixture, turn: Any, uniform: Any) -> Any:
    """Points (OUTRIDERS, free) at which one parameter is far out. The others stay put, or follow by their regression.

    Long tails and minor modes are mostly in the shape, the zeros and the dispersion, so those parameters take turns.
    """
    problem, xp, root = space.problem, space.problem.xp, proposal.overall_root
    basis = problem.basis[~problem.is_fixed[: len(problem.basis)]]
    to_parameters = put(np.eye(space.size), (slice(space.size - len(basis), None),) * 2, basis)
    along = to_parameters @ root
    sds = xp.linalg.norm(along, axis=1, keepdims=True)
    steps = xp.stack([along @ root.T / sds, xp.linalg.inv(to_parameters).T * sds], 1)
    is_other = ~problem.is_beta[problem.free]
    steps = steps[is_other if is_other.any() else ~is_other].reshape(-1, space.size)
    number, (near, far) = np.arange(OUTRIDERS), OUTPOST_DISTANCES
    distances = (-1.0) ** number * (near + (far - near) * ((uniform + 0.618 * number) % 1))
    return proposal.centres[-1] + distances[:, None] * steps[(turn * OUTRIDERS + number) // 2 % len(steps)]


def scout(space: Space, stage: Stage, proposal: TMixture, known: Sightings, number: Any, passes: Any) -> Sightings:
    """Add what the scouts find in so many passes, at the stage of this number."""
    xp, places = space.problem.xp, space.places
    steps = np.random.default_rng(0).permutation(np.geomspace(*STEP_RANGE, SCOUTS)) * space.size**-0.25
    roots = steps[:, None, None] * (places.T @ proposal.overall_root @ places)

    def one_pass(turn: Any, state: tuple[Any, Sightings]) -> tuple[Any, Sightings]:
        uniforms, normals = space.noise((number, 1, turn), SCOUTS * TRANSITIONS + 1, (SCOUTS, TRANSITIONS, space.size))
        noise = xp.concatenate([normals @ places, xp.log(uniforms[1:]).reshape(SCOUTS, TRANSITIONS, 1)], 2)
        starts = xp.vstack([_outposts(space, proposal, turn + number, uniforms[0]), state[0]])
        visited, heights = short_chains(space.target, starts @ places, roots, noise)
        visited = visited @ places.T
        new = Sightings(visited.reshape(-1, space.size), heights.ravel(), xp.zeros(heights.size) - np.inf)
        both = Sightings(*(xp.concatenate(pair) for pair in zip(state[1], new, strict=True)))
        both = both._replace(most=xp.fmax(both.most, both.log_influence(space, stage, proposal)))
        return visited[OUTRIDERS:, -1], Sightings(*(x[(-both.most).argsort()[:REMEMBERED]] for x in both))

    # The others start where a draw adds most to the Monte Carlo error of a variance, and go on from pass to pass.
    doubts = softmax(2 * stage.log_influence(stage.log_weights, stage.values))
    return for_loop(passes, one_pass, (stage.z[weights.resample(doubts, 0.5, SCOUTS - OUTRIDERS)], known))[1]
