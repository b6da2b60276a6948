"""What is wrong with a fit, or worth knowing about it. Each sentence names a cause and a remedy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpyro.distributions import Distribution
from scipy.special import ndtri

from mixjax.inference.glm import Glm
from mixjax.inference.mcmc.sampling import LEAST_ESS, MOST_R_HAT
from mixjax.inference.optimize.mle import Mle
from mixjax.inference.problem import Problem
from mixjax.results.criteria import dic_fails
from mixjax.results.record import Maximum, Posterior, Record, as_rows, is_fixed

# The chance of a false alarm from the comparison with the GLM, over all coefficients, when the model is right.
DRIFT_LEVEL = 0.01


class Finding(NamedTuple):
    text: str
    fatal: bool = False  # the fit does not count as converged


def _listed(labels: list[str], chosen: np.ndarray) -> str:
    names = [label for label, flag in zip(labels, chosen, strict=True) if flag]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def drifted(problem: Problem, glm: Glm, beta: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which coefficients (..., d) are further from the GLM's than chance allows, by Hausman's test; and the GLM's.

    The GLM's β is consistent whatever the shape. If the model is right its own β is efficient, and the variance of
    the difference is the difference of the variances. That estimate can be near or below 0, hence the floor.
    """
    basis = np.asarray(problem.basis)
    glm_beta = np.asarray(problem.origin) + np.asarray(glm.gamma) @ basis.T
    glm_variance = np.einsum("ij,...jk,ik->...i", basis, np.asarray(glm.sandwich), basis)
    spread = np.sqrt(np.maximum(glm_variance - error**2, 0.25 * np.maximum(glm_variance, error**2)))
    far = np.abs(beta - glm_beta) > -ndtri(DRIFT_LEVEL / 2 / beta.shape[-1]) * spread
    return far & basis.any(1), glm_beta


def against_glm(record: Record, problem: Problem, glm: Glm, compare_coefficients: bool) -> Iterator[Finding]:
    """Findings from the ordinary GLM on the same data."""
    model, result, labels = record.model, record.result, record.coefficients
    if glm.separated.any():
        yield Finding(
            f"The data cannot estimate {_listed(labels, np.asarray(glm.separated))}: the rows that determine it have "
            "outcomes that are all 0 or all successes (separation), so the likelihood rises for ever. Merge that level "
            "with another, drop the term, or sample with an informative prior on it.",
            fatal=not (record.priors.keys() & set(labels)) or isinstance(result, Maximum),
        )
        return
    if model.components > model.family.identified_to:
        yield Finding(
            f"pi and kappa are not identified: with one sigma, any number of Normal components gives a mixture of two. "
            f"The coefficients are unaffected. Use components={model.family.identified_to}."
        )
    if model.is_glm:
        return
    excess = (glm.dispersion - 1) / np.sqrt(2 / max(record.n_obs - len(labels), 1))  # in standard errors
    discrete, gain = model.family.outcome.discrete, record.log_likelihood - glm.log_likelihood
    if gain < 3 and (excess < 3 or not discrete):
        name, remedy = model.parameters[0].name, f"Use family='{model.family.outcome.glm}' with components=1."
        yield Finding(
            f"The data show no overdispersion (Pearson dispersion {glm.dispersion:.2f}): they put {name} on or near "
            f"the boundary at which this model is the ordinary GLM. {remedy}"
            if discrete and excess < 1.5
            else f"The ordinary GLM fits as well: this model changes the log-likelihood by only {gain:+.1f}, so "
            f"{name} is poorly determined, and may be on its boundary. {remedy}"
        )
    if compare_coefficients and model.components > 1:
        error = result.std_errors[: len(labels)] if isinstance(result, Maximum) else result.draws["beta"].std((0, 1))
        far, glm_beta = drifted(problem, glm, record.estimate["beta"], error)
        if far.any():
            first = int(np.argmax(far))
            yield Finding(
                f"The estimate of {_listed(labels, far)} is further from the ordinary GLM's than chance allows "
                f"({labels[first]}: {record.estimate['beta'][first]:.4g} here, {glm_beta[first]:.4g} there). Mixture "
                "Link coefficients can be biased when the shape or the formula is wrong, and the GLM's are swayed by "
                "outliers. Check the residuals, and compare other numbers of components and other families."
            )


VANISHING = (
    "the smallest weight is near 0, so part of the mean belongs to a component that no row came from, and the "
    "intercept overstates the observed counts. Use fewer components, or a prior such as Dirichlet(3) on pi."
)


def of_maximum(record: Record, problem: Problem, mle: Mle) -> Iterator[Finding]:
    """Findings about a maximum of the likelihood."""
    model, estimate = record.model, record.estimate
    if not mle.converged:
        flat = np.asarray(mle.flat["beta"])
        cause = (
            f"the data do not determine {_listed(record.coefficients, flat)}" if flat.any() else "it is still rising"
        )
        yield Finding(
            f"Maximum likelihood did not converge: {cause}. Use fewer components or terms, a link that keeps the "
            "mean in its range, or method='nuts'.",
            fatal=True,
        )
    if mle.vanishing:
        yield Finding(f"The maximum is on a boundary: {VANISHING}", fatal=True)
    undetermined = []
    for parameter in (p for p in problem.scalars if mle.flat[p.name]):
        value = float(estimate[parameter.name] / problem.unit)
        low, high = parameter.search
        if 1.01 * low < value < 0.99 * high:
            undetermined.append(parameter.name)
            continue
        top = value > parameter.starts[0]
        yield Finding(
            f"{parameter.name} is on its boundary ({parameter.name} → {parameter.upper if top else 0:g}): "
            f"{parameter.at_ends[top]}. It has no standard error, and those of the coefficients still hold. "
            "For a bound on it, use profile_intervals()."
        )
    if problem.free_weights and not mle.vanishing:
        pi = estimate["pi"]
        if pi[0] * record.n_obs < 0.05:
            yield Finding(
                f"pi[1] is on its boundary, near 0: that component holds no rows. Use components={len(pi) - 1}."
            )
        elif np.any(mle.flat["pi"]):
            undetermined.insert(0, "pi")
        close = np.diff(pi) < 2e-3 * pi[1:]
        if close.any():
            tied = _listed([f"pi[{j + 1}]" for j in range(len(pi))], np.r_[close, False] | np.r_[False, close])
            yield Finding(
                f"The weights {tied} are tied, which is common at a maximum. The coefficients' standard errors hold, "
                "but those of tied weights are rough; method='nuts' gives intervals for them."
            )
    if undetermined and model.components <= model.family.identified_to:
        yield Finding(
            f"The likelihood is flat in {', '.join(undetermined)}: not identified by these data, so without a standard "
            "error. Those of the coefficients still hold. Use fewer components, or hold a parameter fixed."
        )


def _far_into_tail(prior: Distribution, value: np.ndarray) -> bool:
    try:
        return bool(prior.log_prob(value) < prior.log_prob(prior.mean) - 12)
    except NotImplementedError:  # not every NumPyro distribution knows its mean
        return False


def of_posterior(record: Record, problem: Problem, posterior: Posterior) -> Iterator[Finding]:
    """Findings about MCMC draws."""
    free = np.flatnonzero(~is_fixed(record.model, record.coefficients, record.fixed))
    table, labels = posterior.diagnostics[free], record.labels
    r_hat, ess = np.nan_to_num(table[:, 2], nan=np.inf, posinf=np.inf), np.nan_to_num(table[:, :2].min(1))
    chains, draws = posterior.diverging.shape
    if r_hat.max() > MOST_R_HAT:
        worst = free[r_hat.argmax()]
        means = ", ".join(f"{x:.4g}" for x in as_rows(record.model, posterior.draws)[:8, :, worst].mean(1))
        yield Finding(
            f"The chains disagree, or drift, after {draws:,} draws each: R-hat is {r_hat.max():.3f} for "
            f"{labels[worst]}, above {MOST_R_HAT} (chain means {means}). The summary pools them and is not reliable. "
            "Raise `draws` and `warmup`, or use fewer components.",
            fatal=True,
        )
    if ess.min() < min(LEAST_ESS, 100 * chains):
        yield Finding(
            f"Too few effective draws: ESS is {ess.min():.0f} for {labels[free[ess.argmin()]]}, so its estimate and "
            "interval are noisy. Raise `draws`.",
            fatal=True,
        )
    if posterior.diverging.any():
        share = float(posterior.diverging.mean())
        yield Finding(
            f"{posterior.diverging.sum():,} of {chains * draws:,} transitions diverged ({share:.2%}), so NUTS may have "
            "missed a sharply curved part of the posterior. Check against method='rwmh', or use fewer components.",
            fatal=share > 0.02,
        )
    if record.model.family.loses_mean and problem.free_weights:
        share = float(np.mean(posterior.draws["pi"][..., 0] * record.n_obs < 2))
        if share > 0.1:
            yield Finding(f"In {share:.0%} of the draws {VANISHING}")
    if dic_fails(record):
        yield Finding(
            "The posterior mean fits worse than a typical draw, because it falls between modes or past a jump. DIC, "
            "AIC, BIC and plug-in residuals rest on it, and are unreliable. Use LOO, from mixjax.compare, and "
            "residuals(kind='averaged')."
        )
    assert problem.priors is not None
    for parameter in problem.scalars:
        prior, name = problem.priors.shape[parameter.name], parameter.name
        if _far_into_tail(prior, record.estimate[name]):
            yield Finding(
                f"The data push {name} to {record.estimate[name]:.3g}, far into the tail of its prior, "
                f"{record.priors[name]}, which holds it back. Give it a wider prior, or compare with method='mle'."
            )


def of_beta_prior(labels: list[str], problem: Problem, glm: Glm, penalised: Glm) -> Iterator[Finding]:
    """Whether the prior moves a coefficient of the GLM by half a standard error, or narrows it by a fifth."""
    basis = np.asarray(problem.basis)
    error, narrowed = (np.linalg.norm(basis @ np.asarray(g.root), axis=1) for g in (glm, penalised))
    driven = (np.abs(basis @ np.asarray(penalised.gamma - glm.gamma)) > 0.5 * error) | (narrowed < 0.8 * error)
    if driven.any() and not glm.separated.any():
        yield Finding(
            f"The prior on beta drives the estimate of {_listed(labels, driven)}. If that is not what you intend, "
            "centre and scale the covariates, or pass a wider prior, such as priors={'beta': Normal(0, 1e8)}."
        )
