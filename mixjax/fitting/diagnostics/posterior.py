"""Findings about MCMC draws and their priors."""

from collections.abc import Iterator

import numpy as np
from numpyro.distributions import Distribution

from mixjax.analysis.comparison.criteria import dic_fails
from mixjax.analysis.posterior import Posterior
from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics import remedies
from mixjax.fitting.diagnostics.estimate import vanishing_weight
from mixjax.fitting.diagnostics.finding import Finding, listed
from mixjax.fitting.diagnostics.remedies import advice
from mixjax.inference.baseline import Baseline
from mixjax.inference.method import USUAL_CHAINS
from mixjax.inference.posterior.chain import Sampler
from mixjax.inference.posterior.mcmc import MAX_R_HAT
from mixjax.inference.posterior.sample import MAX_DIVERGING
from mixjax.inference.prepared import Prepared
from mixjax.model.priors import Priors
from mixjax.runtime import controls

MAX_CHAINS_SHOWN = 8
# A weight has vanished in a draw if its component expects fewer than VANISHED_ROWS rows. That is reported if it happens
# in more than VANISHED_SHARE of the draws, or if those draws multiply a coefficient's SD by VANISHED_WIDENING.
VANISHED_ROWS = 2
VANISHED_SHARE = 0.1
VANISHED_WIDENING = 1.25
# A value is far into its prior's tail where the log density is this much below that at the prior's mean.
FAR_INTO_TAIL = 12
# A prior drives a coefficient if it moves it by this many standard errors, or shrinks its error to this fraction.
MAX_PRIOR_SHIFT = 0.5
MIN_ERROR_RATIO = 0.8
# With fewer observations than this for each coefficient, a mixture's posterior intervals cover too little.
FEW_ROWS = 10


def _widens(beta: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether including the draws marked `chosen` (chain, draw) makes some coefficient's SD much larger."""
    varying = beta[..., np.ptp(beta, axis=(0, 1)) > 0]
    return bool((varying.std((0, 1)) > VANISHED_WIDENING * varying[~chosen].std(0)).any())


def of_chains(record: Record, posterior: Posterior) -> Iterator[Finding]:
    free = np.flatnonzero(~record.is_fixed)
    labels = record.layout.labels
    r_hat = np.nan_to_num(posterior.diagnostics[free, 2], nan=np.inf, posinf=np.inf)
    ess = np.nan_to_num(posterior.diagnostics[free, :2].min(1))
    chains, draws = posterior.diverging.shape
    if r_hat.max() > MAX_R_HAT and isinstance(record.method, Sampler):
        worst = free[r_hat.argmax()]
        means = record.layout.flatten(posterior.draws)[:MAX_CHAINS_SHOWN, :, worst].mean(1)
        yield Finding(
            f"The chains disagree, or drift, after {draws:,} draws each: R-hat is {r_hat.max():.3f} for "
            f"{labels[worst]}, above {MAX_R_HAT} (chain means {', '.join(f'{x:.4g}' for x in means)}). The summary "
            "pools them and is not reliable. Raise `draws` and `warmup`."
            + advice(remedies.fewer_components(record), verb="Or use"),
            fatal=True,
        )
    if ess.min() < controls.current().min_ess * min(chains / USUAL_CHAINS, 1):
        yield Finding(
            f"Too few effective draws: ESS is {ess.min():.0f} for {labels[free[ess.argmin()]]}, so its estimate and "
            "interval are noisy. Raise `draws`.",
            fatal=True,
        )
    if posterior.diverging.any():
        share = float(posterior.diverging.mean())
        check = remedies.method(record, "rwmh", "as a check") or remedies.method(record, "mle", "as a check")
        yield Finding(
            f"{posterior.diverging.sum():,} of {chains * draws:,} transitions diverged ({share:.2%}), so NUTS may have "
            "missed a sharply curved part of the posterior."
            + advice(remedies.shorter_steps(record), check, remedies.fewer_components(record)),
            fatal=share > MAX_DIVERGING,
        )
    if record.model.family.loses_mean and "pi" in posterior.draws and "pi" not in record.fixed:
        vanished = posterior.draws["pi"][..., 0] * record.n_obs < VANISHED_ROWS
        if vanished.mean() > VANISHED_SHARE or _widens(posterior.draws["beta"], vanished):
            yield Finding(f"In {vanished.mean():.1%} of the draws {vanishing_weight(record)}")
    if dic_fails(record):
        yield Finding(
            "The posterior mean fits worse than a typical draw, because it falls between modes or past a jump. DIC, "
            "AIC, BIC and plug-in residuals rest on it, and are unreliable. Use LOO, from mixjax.compare, and "
            "residuals(kind='averaged')."
        )


def of_few_rows(record: Record) -> Iterator[Finding]:
    """A mixture's edges let a few rows seem to fix β closely, and under a wide prior the posterior follows them."""
    count = int((~record.is_fixed[record.layout.slices["beta"]]).sum())
    has_edges = record.model.n_weights and not record.model.family.closed_form
    if has_edges and count > 1 and record.n_obs < FEW_ROWS * count:
        yield Finding(
            f"There are only {record.n_obs / count:.0f} observations for each coefficient. With so few, a mixture can "
            "fit the rows' chance pattern, and its posterior's 95% intervals can miss a coefficient over 10% of "
            "the time."
            + advice(
                remedies.method(record, "quasi", "for intervals that cover"),
                remedies.family(record, record.model.family.outcome.overdispersed),
            )
        )


def _far_into_tail(prior: Distribution, value: np.ndarray) -> bool:
    try:
        return bool(prior.log_prob(value) < prior.log_prob(prior.mean) - FAR_INTO_TAIL)
    except NotImplementedError:  # not every NumPyro distribution knows its mean
        return False


def of_bounded_priors(record: Record, priors: Priors) -> Iterator[Finding]:
    layout = record.layout
    for label, value, support in zip(layout.labels, layout.flatten(record.values), layout.supports, strict=True):
        if support != "real" and label in priors.distributions and _far_into_tail(priors.distributions[label], value):
            yield Finding(
                f"The data push {label} to {value:.3g}, far into the tail of its prior, "
                f"{record.priors[label]}, which holds it back."
                + advice("a wider prior on it", remedies.method(record, "mle", "to compare"))
            )


def of_beta_prior(prepared: Prepared, penalised: Baseline) -> Iterator[Finding]:
    """Warn if the prior on β moves or narrows a coefficient, by comparing the GLM with and without it."""
    problem = prepared.problem
    unpenalised = prepared.baseline
    basis = problem.basis_of("beta")
    # Both standard errors use the same dispersion, so that they differ only through the prior.
    error, narrowed = (
        np.linalg.norm(basis @ each.beta_root, axis=1) / each.inflation * unpenalised.inflation
        for each in (unpenalised, penalised)
    )
    moved = np.abs(basis @ (penalised.glm.gamma - unpenalised.glm.gamma))
    driven = (moved > MAX_PRIOR_SHIFT * error) | (narrowed < MIN_ERROR_RATIO * error)
    if driven.any() and not unpenalised.separated[: len(basis)].any():
        yield Finding(
            f"The prior on beta drives the estimate of {listed(problem.layout.labels, driven)}. If that is not what "
            "you intend, centre and scale the covariates, or pass a wider prior in its place, such as "
            "priors={'beta': Normal(0, 1e8)}."
        )
