"""A search for posterior mass that a proposal misses, which its own weights cannot show. NumPy or JAX.

Scouts are short Hamiltonian chains. They follow the posterior itself, from doubtful draws and from far out along its
axes. Single points probe further still. Any of these points has escaped the proposal if one draw there would change a
variance by much.
"""

from typing import Any, NamedTuple

import numpy as np

from mixjax.inference.posterior import weights
from mixjax.inference.posterior.batched import densities, short_chains
from mixjax.inference.posterior.proposal import TMixture
from mixjax.inference.posterior.stage import Space, Stage
from mixjax.numerics.control_flow import for_loop, put, when
from mixjax.numerics.special import namespace, softmax

SCOUTS = 16
TRANSITIONS = 6
# This many of them start afresh in each pass, between these numbers of SDs from the centre.
OUTRIDERS = 12
OUTPOST_DISTANCES = (3.0, 7.0)
# A thin tail that reaches as far as the prior does can hold a third of a variance, so each axis is probed at these.
PROBE_DISTANCES = np.array([8.0, 11.0, 16.0, 23.0])
# The scouts' steps range between these multiples of the usual length.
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

    def adding(self, z: Any, log_densities: Any, *judges: Any) -> "Sightings":
        """With these points too. `judges` are the arguments of `log_influence`."""
        xp, new = namespace(z), (z, log_densities, np.full(len(z), -np.inf))
        both = Sightings(*map(xp.concatenate, zip(self, new, strict=True)))
        both = both._replace(most=xp.fmax(both.most, both.log_influence(*judges)))
        return Sightings(*(x[(-both.most).argsort()[:REMEMBERED]] for x in both))


def _axes(space: Space, proposal: TMixture) -> Any:
    """Steps (axes, free) that move one parameter by one SD. The others stay put, or follow by their regression.

    Long tails and minor modes are mostly in the shape, the zeros and the dispersion, so those are the parameters.
    """
    problem, xp, root = space.problem, space.problem.xp, proposal.overall_root
    basis = problem.basis[~problem.is_fixed[: len(problem.basis)]]
    to_parameters = put(np.eye(space.size), (slice(space.size - len(basis), None),) * 2, basis)
    along = to_parameters @ root
    sds = xp.linalg.norm(along, axis=1, keepdims=True)
    steps = xp.stack([along @ root.T / sds, xp.linalg.inv(to_parameters).T * sds], 1)
    is_other = ~problem.is_beta[problem.free]
    return steps[is_other if is_other.any() else ~is_other].reshape(-1, space.size)


def _outposts(centre: Any, axes: Any, turn: Any, uniform: Any) -> Any:
    """Where the outriders start, (OUTRIDERS, free). The axes take turns."""
    number, (near, far) = np.arange(OUTRIDERS), OUTPOST_DISTANCES
    distances = (-1.0) ** number * (near + (far - near) * ((uniform + 0.618 * number) % 1))
    return centre + distances[:, None] * axes[(turn * OUTRIDERS + number) // 2 % len(axes)]


def scout(space: Space, stage: Stage, proposal: TMixture, known: Sightings, number: Any, passes: Any) -> Sightings:
    """Add what the scouts find in so many passes, at the stage of this number."""
    xp, places, centre, axes = space.problem.xp, space.places, proposal.centres[-1], _axes(space, proposal)
    steps = np.random.default_rng(0).permutation(np.geomspace(*STEP_RANGE, SCOUTS)) * space.size**-0.25
    roots = steps[:, None, None] * (places.T @ proposal.overall_root @ places)

    def one_pass(turn: Any, state: tuple[Any, Sightings]) -> tuple[Any, Sightings]:
        uniforms, normals = space.noise((number, 1, turn), SCOUTS * TRANSITIONS + 1, (SCOUTS, TRANSITIONS, space.size))
        noise = xp.concatenate([normals @ places, xp.log(uniforms[1:]).reshape(SCOUTS, TRANSITIONS, 1)], 2)
        starts = xp.vstack([_outposts(centre, axes, turn + number, uniforms[0]), state[0]])
        visited, heights = short_chains(space.target, starts @ places, roots, noise)
        visited = visited @ places.T
        found = state[1].adding(visited.reshape(-1, space.size), heights.ravel(), space, stage, proposal)
        return visited[OUTRIDERS:, -1], found

    def probe(known: Sightings) -> Sightings:
        z = centre + (np.r_[PROBE_DISTANCES, -PROBE_DISTANCES][:, None, None] * axes).reshape(-1, space.size)
        return known.adding(z, densities(space.target, z @ places)[:, 0], space, stage, proposal)

    known = when(passes > 0, probe, known)
    # The others start where a draw adds most to the Monte Carlo error of a variance, and go on from pass to pass.
    doubts = softmax(2 * stage.log_influence(stage.log_weights, stage.values))
    return for_loop(passes, one_pass, (stage.z[weights.resample(doubts, 0.5, SCOUTS - OUTRIDERS)], known))[1]
