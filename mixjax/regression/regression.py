"""`mixjax.Regression`."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mixjax import limits
from mixjax.errors import InputError, choose, whole_number
from mixjax.families.links import InverseLink
from mixjax.formula.design import Design
from mixjax.inference.integrate.traced import is_traceable
from mixjax.inference.point.estimators import MLE, check_covariance
from mixjax.inference.prepared import Prepared, preload
from mixjax.inference.registry import METHODS
from mixjax.model import kernel
from mixjax.model.layout import Layout
from mixjax.model.model import Model
from mixjax.model.packing import Coordinates, check_enough_rows, collapsed
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows
from mixjax.model.specification import fixed_rows
from mixjax.numerics.control_flow import is_traced
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.regression import arguments, outcome, sites
from mixjax.regression.call import Call
from mixjax.regression.frozen import Frozen, freeze
from mixjax.regression.maximize import MaximizeResult, maximize
from mixjax.regression.posterior import PosteriorResult, sample_posterior
from mixjax.regression.specification import layout_of, specify
from mixjax.runtime.devices import in_float64

Params = Mapping[str, Any]


@jax.tree_util.register_pytree_node_class
class Regression:
    """A regression model and its data, as pure JAX functions. It is a pytree, and needs float64 to be on.

    It takes the arguments of `mixjax.fit` that describe the model and the data. `Fit.regression` is that of a fit.
    Its rows are those of the data that have no missing value.

    Args:
        formula: Such as "y ~ x".
        data: A pandas or Polars frame, a dict of columns, or the path of a table.
        family: The family's name, with the default of `mixjax.fit`.
        components: J, 2 by default.
        trials: A Binomial's trials.
        offset: Added to the mean's linear predictor.
        weights: Frequencies.
        link: A link's name, or a JAX function from the linear predictor to the mean.
        dispersion: A formula for the dispersion.
        zero_inflation: A formula for the logit of the chance of an extra zero.
        hurdle: A formula for the logit of P(Y = 0).
        truncated: Zeros cannot be observed.
        marginalized: With `zero_inflation`, link β to the overall mean.
        cluster: A column of clusters, for the covariance that `maximize` gives.
        censored: As for `mixjax.fit`. The same rows stay censored when `y` replaces the outcomes, but `sample` draws
            uncensored ones.
        sampling_weights: A survey's weights, which `log_likelihood` scales to a mean of 1.
        strata: A survey's strata, for the covariance that `maximize` gives.
        priors: NumPyro distributions by name, for `sample_posterior`, `sample_prior` and `numpyro_model`.
        fixed: Values by name, which every method but `log_likelihood` and `sample` holds fixed.

    Example:
        >>> import jax, mixjax
        >>> regression = mixjax.Regression("y ~ 1", {"y": [0, 0, 3]}, "poisson", components=1)
        >>> with jax.enable_x64(True):
        ...     jax.grad(regression.log_likelihood)({"beta": jax.numpy.zeros(1)})["beta"].round(6).tolist()
        [0.0]
    """

    _model: Model
    _layout: Layout
    _rows: Rows
    # These two are for the estimator on the host, and do not pass through a JAX transformation.
    _call: Call
    _design: Design  # a study of a design matrix has none

    @in_float64
    def __init__(
        self,
        formula: str,
        data: Any,
        family: str | None = None,
        *,
        components: int | None = None,
        trials: Any = None,
        offset: Any = None,
        weights: Any = None,
        link: str | InverseLink | None = None,
        dispersion: str | None = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        truncated: bool = False,
        marginalized: bool = False,
        cluster: Any = None,
        censored: Any = None,
        sampling_weights: Any = None,
        strata: Any = None,
        priors: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        if (call := Call.of(locals())).is_automatic:
            raise InputError(
                'A Regression is one model. Give a number of components, or take that of a fit with "auto".'
            )
        vars(self).update(vars(self._specified(call, data)._frozen_now()))
        for note in self._design.notes:
            warnings.warn(note, stacklevel=3)

    @classmethod
    def _of(cls, call: Call, model: Model, layout: Layout, rows: Rows, design: Any = None) -> "Regression":
        regression = cls.__new__(cls)
        vars(regression).update(_call=call, _model=model, _layout=layout, _rows=rows, _design=design)
        return regression

    @classmethod
    def _specified(cls, call: Call, data: Any) -> "Regression":
        call, design, model = specify(call, data)
        return cls._on(call, design, model)

    @classmethod
    def _on(cls, call: Call, design: Design, model: Model) -> "Regression":
        return cls._of(call, model, layout_of(model, design), design.rows, design)

    def _prepared(self, arrange: Callable[[Rows], Rows] = collapsed) -> Prepared:
        """The observed data, ready for one fit that Python drives. Equal rows are merged unless `arrange` differs."""
        kernel.prepare(self._model)
        rows, fixed = arrange(self._rows), self._call.for_model(self._model).fixed
        problem = Coordinates.of(self._model, self._layout, rows, fixed_rows(self._model, self._layout, fixed)).problem(
            rows
        )
        check_enough_rows(problem)
        preload(problem)
        prepared = Prepared.of(problem)
        if prepared.fits_exactly:
            raise InputError(f"The formula fits {self._design.outcome!r} exactly, which leaves no variation to model.")
        return prepared

    @cached_property
    def _frozen(self) -> Frozen:
        return freeze(self._call.for_model(self._model), self._model, self._layout, self._rows)

    @in_float64
    def _frozen_now(self, described: Mapping[str, str] | None = None) -> "Regression":
        """Find the coordinates and the priors. If those are not the ones that a fit `described`, there are none."""
        check_enough_rows(self._frozen.problem(self._rows))
        if described and self._frozen.priors and described != self._frozen.priors.described:
            self._frozen = self._frozen._replace(priors=None, sites=None)
        return self

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._rows, self._frozen), (self._model, self._layout)

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "Regression":
        regression = cls.__new__(cls)
        (regression._model, regression._layout), (regression._rows, regression._frozen) = static, arrays
        return regression

    def __repr__(self) -> str:
        parameters = ", ".join(self._layout.labels)
        return f"<Regression: {self._model.family.name}, {np.shape(self._rows.y)[-1]:,} rows; {parameters}>"

    @promoting_ranks
    def log_likelihood(self, params: Params, y: ArrayLike | None = None, pointwise: bool = False) -> Array:
        """The exact log-likelihood, with its constants. It works under `jit`, `vmap`, `grad` and `hessian`.

        Args:
            params: Arrays by name, as in `Fit.params`. "pi" is divided by its sum. With group terms it must also hold
                each factor g's effects (levels, terms) under "effect[g]", and the likelihood is conditional on them.
            y: Outcomes (rows,), in place of the observed ones.
            pointwise: Give each row's term, which is its frequency weight times its log probability.

        Returns:
            A scalar, or an array (rows,). An impossible outcome gives -∞, and a parameter out of its range NaN.

        Example:
            >>> import jax, mixjax
            >>> regression = mixjax.Regression("y ~ 1", {"y": [0, 0, 3]}, "poisson", components=1)
            >>> with jax.enable_x64(True):
            ...     regression.log_likelihood({"beta": [0.0]}, y=[0, 1, 0], pointwise=True).round(6).tolist()
            [-1.0, -1.0, -1.0]
        """
        params = arguments.checked_params(self._layout, params, needs_effects=True)
        each = outcome.log_likelihood(
            self._frozen.coordinates.model, self._with_y(y), params, arguments.effects_in(self._layout, params)
        )
        return each if pointwise else each.sum()

    @promoting_ranks
    def sample(self, key: Array, params: Params) -> Array:
        """Draw one outcome for each row. It works under `jit` and `vmap`.

        Args:
            key: A JAX random key.
            params: As for `log_likelihood`. Any group effects that it does not hold are drawn afresh.

        Returns:
            Floats (rows,), with NaN where a parameter or a mean is out of its range. A row with a frequency weight
            gets one outcome, which `maximize` counts that many times.

        Example:
            >>> import jax, mixjax
            >>> regression = mixjax.Regression("y ~ 1", {"y": [0, 0, 3]}, "poisson", components=1)
            >>> with jax.enable_x64(True):
            ...     regression.sample(jax.random.key(0), {"beta": [1.0]}).shape
            (3,)
        """
        params = arguments.checked_params(self._layout, params, needs_effects=False)
        key, effects_key = jax.random.split(key)
        effects = outcome.draw_missing_effects(effects_key, self._layout, params)
        return outcome.sample(self._model, self._rows, key, params, effects)

    @promoting_ranks
    def maximize(
        self, y: ArrayLike | None = None, *, covariance: Literal["model", "sandwich", "hessian"] = "model"
    ) -> MaximizeResult:
        """The whole of `fit(method="mle")`: its starts, its search and its covariance. It works under `jit` and `vmap`.

        Under `grad`, `params` and `log_likelihood` have derivatives in the weights, the offset and a continuous `y`.
        They are NaN if the fit has not converged or lies on a kink or a jump. So is that of `covariance`, and that of a
        parameter that is not identified or is on its boundary. The others' derivatives hold such a parameter still.

        Args:
            y: Outcomes (rows,), in place of the observed ones.
            covariance: As for `Fit.summary`. "hessian" is the quickest.

        Returns:
            A named tuple of arrays:

            - `params`: the estimates by name, as in `Fit.params`.
            - `log_likelihood`.
            - `covariance`: a matrix over the rows of a fit's summary, with NaN for a parameter that is on a boundary or
              is not identified.
            - `converged`: whether `status` is 0.
            - `status`: 0, converged; 1, still rising, or a group effect needs a finer integral; 2, a coefficient is
              not identified; 3, separation; 4, a weight has vanished; 5, the data have an impossible or missing value,
              or the formula fits them exactly.
            - `evaluations`: how often the optimizer evaluated the likelihood and its gradient.

        Raises:
            InputError: Under `jit` or `vmap`, if the model has any random term but a single one such as (1 | g).

        Example:
            >>> import jax, mixjax
            >>> regression = mixjax.Regression("y ~ 1", {"y": [0, 0, 3]}, "poisson", components=1)
            >>> with jax.enable_x64(True):
            ...     result = regression.maximize([2, 3, 4])
            ...     bool(result.converged), jax.numpy.exp(result.params["beta"]).round(4).tolist()
            (True, [3.0])
        """
        kind = check_covariance(covariance, MLE, has_groups=bool(self._layout.groupings))
        return maximize(kind, *self._problem("maximize", y))

    @promoting_ranks
    def sample_posterior(
        self,
        key: Array,
        y: ArrayLike | None = None,
        method: Literal["importance", "nuts"] = "importance",
        draws: int = 1000,
    ) -> PosteriorResult:
        """A whole posterior: the search for its modes, its draws and their checks. It works under `jit` and `vmap`.

        Args:
            key: A JAX random key.
            y: Outcomes (rows,), in place of the observed ones. The priors stay those of the observed ones.
            method: "importance" is the quicker, and gives the marginal likelihood. "nuts" runs four chains, and takes
                the random terms that `maximize` does.
            draws: How many, in all. Importance sampling aims at an ESS of as many, and at least 400.

        Returns:
            A named tuple of arrays:

            - `draws`: equally weighted, by the names in `Fit.params` and with a first axis of draws. Each grouping
              factor g adds "effect[g]".
            - `converged`: whether `status` is 0.
            - `status`: 0, converged; 1, too few effective draws; 2, the checks show that part of the posterior was
              missed; 3, separation, under the default prior; 4, the posterior is 0 at every start; 5, as for
              `maximize`. With 4 or 5 the other results are NaN.
            - `ess`: that of the weights before resampling, or the least bulk ESS of NUTS.
            - `log_evidence` and `log_evidence_error`: the log marginal likelihood, which depends on the priors, and
              its Monte Carlo error. They are NaN after NUTS, and under an improper prior.

        Example:
            >>> import jax, mixjax
            >>> regression = mixjax.Regression("y ~ 1", {"y": [20, 30, 10]}, "poisson", components=1)
            >>> with jax.enable_x64(True):
            ...     posterior = regression.sample_posterior(jax.random.key(0))
            ...     bool(posterior.converged), round(float(posterior.draws["beta"].mean()), 1)
            (True, 3.0)
        """
        chosen: Any = METHODS[choose("method", method, ("importance", "nuts"))]
        if whole_number("draws", draws, 40) > limits.POSTERIOR_DRAWS:
            raise InputError(
                f"draws can be at most {limits.POSTERIOR_DRAWS:,}, not {draws:,}. For more, vmap over keys."
            )
        self._check_posterior()
        if self._layout.groupings and chosen.groups_refusal:
            raise InputError(f"method={method!r} {chosen.groups_refusal}")
        if self._rows.cluster is not None:
            raise InputError("A posterior has no sandwich. Leave out `cluster`, and give the clusters a group term.")
        problem, is_valid = self._problem("sample_posterior", y, key)
        return sample_posterior(chosen, int(draws), problem, self._frozen.priors, is_valid, key)

    @promoting_ranks
    def sample_prior(self, key: Array) -> dict[str, Array]:
        """Draw the parameters from their priors. It works under `jit` and `vmap`.

        The default prior on β is very wide, and most of its draws give impossible data. State your own in `priors`.

        Args:
            key: A JAX random key.

        Returns:
            Arrays by name, as in `Fit.params`. `sample` draws any group effects, and then the outcomes.

        Example:
            >>> import jax, mixjax
            >>> regression = mixjax.Regression("y ~ 1", {"y": [0, 0, 3]}, "negative-binomial", fixed={"kappa": 2})
            >>> with jax.enable_x64(True):
            ...     float(regression.sample_prior(jax.random.key(0))["kappa"])
            2.0
        """
        self._with_y(None)
        return sites.draw_prior(self._layout, self._sites(), key)

    def replace(
        self, *, y: ArrayLike | None = None, weights: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> "Regression":
        """The same model, with the same priors, on other values for its rows. Any of them may be traced.

        Args:
            y: Outcomes (rows,).
            weights: Frequencies (rows,), which need not be whole. A row of weight 0 is left out, whatever its outcome.
                One that had weight 0 when the regression was made must keep it.
            offset: The whole offset (rows,) of the mean's predictor.

        Returns:
            A new regression. Impossible values give its fits the status 5, or an error at once if they are not traced.

        Example:
            >>> import jax, mixjax
            >>> regression = mixjax.Regression("y ~ 1", {"y": [0, 0, 3]}, "poisson", components=1)
            >>> with jax.enable_x64(True):
            ...     jax.numpy.exp(regression.replace(weights=[1, 0, 1]).maximize().params["beta"]).round(4).tolist()
            [1.5]
        """
        frozen, other = self._frozen, copy.copy(self)
        other._rows = arguments.with_weights_and_offset(self._with_y(y), frozen.positions, weights, offset)
        return other

    @promoting_ranks
    def numpyro_model(self, y: ArrayLike | None = None) -> Array:
        """A NumPyro model with the priors of `fit`, for NumPyro's own `MCMC`, `SVI` and `Predictive`.

        Its sites are the names in `Fit.params`, "effect[g]" for each grouping factor g, and "y". The weights are in
        ascending order. The likelihood is exact, so that of a Binomial with three or more components has jumps, which
        a gradient does not see: NumPyro's NUTS mixes slowly there, and `fit` is the better sampler.

        Args:
            y: Outcomes (rows,), in place of the observed ones. `Predictive` draws new ones either way.

        Returns:
            The value of the site "y".

        Example:
            >>> import jax, mixjax, numpyro
            >>> regression = mixjax.Regression("y ~ 1", {"y": [0, 0, 3]}, "poisson", components=1)
            >>> with jax.enable_x64(True):
            ...     predictive = numpyro.infer.Predictive(regression.numpyro_model, {"beta": jax.numpy.ones((5, 1))})
            ...     predictive(jax.random.key(0))["y"].shape
            (5, 3)
        """
        rows = self._with_y(y)
        self._check_posterior()
        return sites.run_model(self._frozen.coordinates.model, self._layout, rows, self._sites())

    def _sites(self) -> dict[str, Any]:
        if self._frozen.sites is None:
            raise InputError(
                "This fit had priors of your own, and a file holds only their descriptions (see fit.priors). Build "
                "the model with them again: mixjax.Regression(formula, data, ..., priors=...)."
            )
        return self._frozen.sites

    def _check_posterior(self) -> None:
        if self._rows.response.survey is not None:
            raise InputError("A survey's weighted likelihood gives no valid posterior. Use maximize().")
        self._sites()

    def _with_y(self, y: ArrayLike | None) -> Rows:
        arguments.require_float64("The regression's data", self._rows.y)
        return (
            self._rows if y is None else self._rows.with_response(y=arguments.checked_array("y", y, self._rows.y.shape))
        )

    def _problem(self, function: str, y: ArrayLike | None, key: Any = None) -> tuple[Problem, Any]:
        """The problem for these outcomes, and whether its data are possible."""
        rows, is_valid = outcome.made_possible(self._model, self._with_y(y), self._frozen.positions)
        problem = self._frozen.problem(rows)
        if not problem.free.any():
            raise InputError("Every parameter is fixed, so there is nothing to fit.")
        if is_traced(problem, key) and not is_traceable(self._layout):
            raise InputError(
                f"Under jit or vmap, {function}() takes at most one group term with one effect, such as (1 | g). "
                "Others need sparse algebra on the host. Call it outside them, or use mixjax.simulation_study(fit)."
            )
        return problem, is_valid
