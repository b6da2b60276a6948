"""Stated limits. Each is well above real use, and is checked before the work that it bounds.

docs/reference.md lists every one.
"""

FORMULA_CHARACTERS = 10_000
DESIGN_COLUMNS = 1_000
# A Binomial row enumerates J·2^(J-1) candidate vertices: 5,120 at J = 10.
BINOMIAL_COMPONENTS = 10
COMPONENTS = 50
STUDY_ROWS = 10_000_000
SCENARIOS = 100_000
# In all of a study's scenarios.
REPLICATES = 100_000_000
CHAINS = 65_536
# Over all the chains. Importance sampling and `sample_posterior` hold all their work at once.
MCMC_DRAWS = 200_000_000
POSTERIOR_DRAWS = 1_000_000
# Of one table of predictive draws or probabilities: 16 GiB.
PREDICTED_VALUES = 2**31
# Of `to_arviz`, with a value for every row under every draw: 2 GiB.
POINTWISE_VALUES = 2**28
# 2 GiB of residuals and their labels.
EXPANDED_RESIDUALS = 2**27
# Of marginal means: the combinations of levels times the design's columns, 256 MiB.
GRID_VALUES = 2**25
# Gibbs has latent variables for every observation, and a posterior keeps every draw of every effect.
LATENT_ROWS = 1_000_000
SAMPLED_EFFECTS = 50_000
SAVED_FIT_BYTES = 2 * 2**30
GROUP_LEVELS = 200_000
# Of one term: the columns whose correlations are all free, and the columns or times in all.
CORRELATED_COLUMNS = 12
GROUP_COLUMNS = 100
SMOOTH_BASIS = 100
# The curves of all the smooths, with one for each level of a `by`.
CURVES = 200
# Of ar1(t) or ar1(t | site): the times of all its series, and those times the model's other effects.
SERIES_TIMES = 200_000
SERIES_PRODUCTS = 30_000_000
# The steps from an AR(1) term's first time to its last, in glmmTMB's spelling with up to GROUP_COLUMNS times.
TIME_STEPS = 2_000
GROUP_FACTORS = 6
# The largest factor's effects form a block diagonal. Those of the others share one dense matrix of this order.
CROSSED_EFFECTS = 5_000
# Distinct rows times the square of the number of effects that one row has. Each takes about 6 bytes.
EFFECT_PRODUCTS = 500_000_000
