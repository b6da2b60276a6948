"""The record of a posterior, with its warnings."""

from dataclasses import replace

from mixjax.analysis.posterior import Posterior
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.fitting.checks import about_the_model, integrated
from mixjax.fitting.diagnostics import adequacy, posterior
from mixjax.fitting.diagnostics.finding import Finding, judged
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.objective import value_at
from mixjax.inference.posterior.sample import Posed, PosteriorMethod
from mixjax.inference.prepared import Prepared
from mixjax.inference.registry import METHODS
from mixjax.inference.shape_checks import check_shape, gather_evidence
from mixjax.model.priors import resolve_priors, root_mean_square
from mixjax.regression.regression import Regression
from mixjax.runtime.progress import notify


def posterior_record(regression: Regression, method: PosteriorMethod, prepared: Prepared) -> Record:
    call, layout, rows = regression._call, regression._layout, regression._rows
    own = call.for_model(regression._model)
    priors = resolve_priors(prepared.problem, rows, own.priors, tuple(own.fixed), root_mean_square(rows))
    posed = Posed.of(prepared, priors)
    if not posed.modes.n_found:
        raise InputError(
            "The posterior is zero wherever the search started. Check that the link keeps the mean in its "
            "range, and that the priors and fixed values allow the data."
        )
    found, used, findings = method.draw(method, posed, call.plan, [call.plan.seed]), call.method, []
    if not found.is_trusted:
        fallback = used = METHODS[method.fallback]
        assert isinstance(fallback, PosteriorMethod)
        text = f"method={method.name!r} did not pass its checks, so these draws are from method={used.name!r}"
        notify(text)
        findings.append(Finding(f"{text}, which gives no marginal likelihood. Ask for that method to save the time."))
        found = fallback.draw(fallback, posed, call.plan, [call.plan.seed])
    result = Posterior(
        layout.unflatten(found.values),
        found.log_likelihood,
        found.diverging,
        found.diagnostics,
        found.effects,
        found.statistics,
        *found.log_evidence.tolist(),
    )
    # Measured from the first draw, so that a fixed value comes back exactly.
    first = found.values[0, 0]
    mean = first + (found.values - first).mean((0, 1))
    z = prepared.problem.coordinates(mean)
    values = layout.unflatten(mean)
    record = Record(call, regression._design, regression._model, used, values, result, 0.0, priors.described)
    if isinstance(prepared.likelihood, MarginalLikelihood):
        record = integrated(record, prepared.likelihood, z)[0]
    else:
        record = replace(record, log_likelihood=float(value_at(prepared.likelihood, z)))

    driven = list(posterior.of_beta_prior(prepared, posed.prepared.baseline))
    findings += [*posterior.of_chains(record, result), *posterior.of_bounded_priors(record, priors), *driven]
    findings += posterior.of_few_rows(record)
    if not prepared.is_separated:
        error = None if driven else result.draws["beta"].std((0, 1))
        checks = check_shape(prepared, gather_evidence(prepared, z, error), record.log_likelihood, is_maximum=False)
        findings += adequacy.of_shape(record, checks)
    return judged(record, findings, about_the_model(record, prepared))
