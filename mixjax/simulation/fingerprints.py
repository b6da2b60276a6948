"""Digests of all that determines a study's replicates. The batch size and the number of replicates do not."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from mixjax.model.moments import link_terms
from mixjax.simulation.batch import Settings
from mixjax.simulation.scenario import Scenario

# To change a replicate's data or its estimator, change this.
# Keep the old digest below, so that finished studies still open.
SCHEME = "2"


def _begin(scheme: str, settings: Settings) -> Any:
    """The default covariance adds nothing, so checkpoints from before there was a choice keep their digests."""
    choice = "" if settings.covariance == "model" else settings.covariance
    return hashlib.sha256((repr((scheme, settings)) + choice).encode())


def _update(digest: Any, scenario: Scenario, arrays: Iterable[Any]) -> None:
    # A user's link is known by its values, rounded so that another machine agrees.
    link = link_terms(scenario.model.link, np.linspace(-3, 3, 13))[0].astype(np.float32)
    for array in (*arrays, link):
        digest.update(repr(np.shape(array)).encode() + np.asarray(array, float).tobytes())


def _sorted_leaves(tree: Any) -> list[list[float]]:
    """NumPyro lists a distribution's parameters in an order that differs between processes."""
    return sorted(np.ravel(x).tolist() for x in jax.tree.leaves(tree))


def fingerprint(scenarios: Sequence[Scenario], settings: Settings) -> str:
    digest = _begin(SCHEME, settings)
    for scenario in scenarios:
        source = scenario.source
        rows = source.rows
        models = [(m.family.name, m.components, m.zeros and m.zeros.name) for m in (source.model, scenario.model)]
        blocks = [each.identity for each in source.layout.structures]
        described = scenario.priors.described if settings.sampling else None
        call = scenario.regression._call
        digest.update(repr((models, source.layout.labels, blocks, tuple(call.fixed), described)).encode())
        arrays: list[Any] = [*rows.covariates(), rows.weights, [] if rows.cluster is None else rows.cluster]
        arrays += source.curves.values()
        if (truths := source.truths) is not None:
            digest.update(f"drawn {truths.described}".encode())
            # A point fit's pool is rounded, so that another machine agrees.
            pool = [x.astype(np.float32) for x in jax.tree.leaves(truths.pool)]
            arrays += [source.overrides, *pool, *_sorted_leaves(truths.sites)]
        _update(digest, scenario, [*arrays, source.layout.flatten(source.truth), *_sorted_leaves(call.priors)])
    return digest.hexdigest()


def first_fingerprint(scenarios: Sequence[Scenario], settings: Settings) -> str:
    """The digest that version 0.2 gave the same study."""
    digest = _begin("0.1.0" + "drawn" * any(each.source.truths for each in scenarios), settings)
    for scenario in scenarios:
        source = scenario.source
        model = scenario.model
        described = None
        priors: list[Any] = []
        if settings.sampling:
            resolved = scenario.priors
            described = dict(resolved.described)
            labels = scenario.layout["beta"].labels
            rest = np.array([i for i, label in enumerate(labels) if label not in described])
            priors = [x for name, x in resolved.distributions.items() if name != "beta" or len(rest)]
            priors += [np.array([i]) for i, label in enumerate(labels) if label in described] + [rest][: len(rest)]
        choices = [(each.family.name, each.components) for each in (source.model, model)]
        digest.update(repr((*choices, model.link.name, described)).encode())
        if settings.estimator.maximizes and 3 <= model.components <= model.family.identified_to:
            digest.update(b"standard errors that allow for rival maxima")
        arrays = jax.tree.leaves((source.rows.X, source.rows.trials, source.rows.offset, dict(source.truth)))
        _update(digest, scenario, [*arrays, *_sorted_leaves(priors)])
    return digest.hexdigest()
