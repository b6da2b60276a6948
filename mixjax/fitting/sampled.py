"""The record of a posterior, with its warnings."""

from dataclasses import replace

from mixjax.analysis.posterior import Posterior
from mixjax.analysis.record import Record
from mixjax.fitting.checks import about_the_model, integrated
from mixjax.fitting.diagnostics import adequacy, posterior
from mixjax.fitting.diagnostics.finding import judged
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.objective import value_at
from mixjax.inference.posterior.chain import Sampler
from mixjax.inference.posterior.modes import find_modes, under_priors
from mixjax.inference.posterior.sampling import sample
from mixjax.inference.prepared import Prepared
from mixjax.inference.shape_checks import check_shape, gather_evidence
from mixjax.model.priors import resolve_priors, root_mean_square
from mixjax.regression.regression import Regression


def posterior_record(regression: Regression, sampler: Sampler, prepared: Prepared) -> Record:
    call, layout, rows = regression._call, regression._layout, regression._rows
    own = call.for_model(regression._model)
    priors = resolve_priors(prepared.problem, rows, own.priors, tuple(own.fixed), root_mean_square(rows))
    sampling = under_priors(prepared, priors)
    found = sample(
        sampler, sampling, priors, find_modes(sampling, priors), call.plan, ~layout.is_fixed(list(own.fixed))
    )
    result = Posterior(
        layout.unflatten(found.values), found.log_likelihood, found.diverging, found.diagnostics, found.effects
    )
    # Measured from the first draw, so that a fixed value comes back exactly.
    first = found.values[0, 0]
    mean = first + (found.values - first).mean((0, 1))
    z = prepared.problem.coordinates(mean)
    values = layout.unflatten(mean)
    record = Record(call, regression._design, regression._model, call.method, values, result, 0.0, priors.described)
    if isinstance(prepared.likelihood, MarginalLikelihood):
        record = integrated(record, prepared.likelihood, z)[0]
    else:
        record = replace(record, log_likelihood=float(value_at(prepared.likelihood, z)))

    driven = list(posterior.of_beta_prior(prepared, sampling.baseline))
    findings = [*posterior.of_chains(record, result), *posterior.of_bounded_priors(record, priors), *driven]
    if not prepared.is_separated:
        error = None if driven else result.draws["beta"].std((0, 1))
        checks = check_shape(prepared, gather_evidence(prepared, z, error), record.log_likelihood, is_maximum=False)
        findings += adequacy.of_shape(record, checks)
    return judged(record, findings, about_the_model(record, prepared))
