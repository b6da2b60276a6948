"""R's spellings of terms and families work, or the message names the nearest thing that does."""

import re

import numpy as np
import pandas as pd
import pytest

from mixjax.errors import InputError, likely_meant
from mixjax.families.registry import FAMILIES, resolve_family
from mixjax.formula.design import build_design

rng = np.random.default_rng(0)
N = 60
DATA = pd.DataFrame(
    {
        "y": rng.poisson(3, N),
        "x": rng.normal(size=N),
        "base": rng.uniform(1, 2, N),
        "t": np.resize([1, 2, 3], N),
        "f": np.resize(list("pqr"), N),
        "g": np.arange(N) // 6,
    }
)


def build(terms):
    return build_design(f"y ~ {terms}", DATA, kind="count")


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("splines::ns(x, 5)", "ns(x, 5)"),
        ("f:splines::bs(x, df=3)", "f:bs(x, df=3)"),
        ("stats::poly(x, 2) + base::log(base) + stats::offset(x)", "poly(x, 2) + log(base) + offset(x)"),
        ("C(f, stats::contr.sum) + base:::cut(x, base::c(-9, 0, 9))", "C(f, contr.sum) + cut(x, c(-9, 0, 9))"),
        ("diag(x | g)", "(x || g)"),
        (". - t + glmmTMB::us(1 + x | g)", ". - t + (x | g)"),
        ("diag(0 + f | g) + us(1 | g/t)", "(0 + f || g) + (1 | g/t)"),
    ],
)
def test_a_spelling_gives_the_same_design(theirs, ours):
    found, expected = build(theirs), build(ours)
    assert (found.columns, found.groupings) == (expected.columns, expected.groupings)
    for a, b in zip(found.rows.covariates(), expected.rows.covariates(), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize(
    ("term", "nearest"),
    [
        ("toep(0 + factor(t) | g)", "ar1(0 + factor(t) | g)"),
        ("homcs(0 + f | g)", "(1 | g/f)"),
        ("homdiag(0 + f | g)", "(1 | g:f)"),
        ("rr(0 + f | g, d=2)", "(0 + f | g)"),
        ("gamlss::pb(base)", "s(base)"),
        ("s(g, bs='re')", "(1 | g)"),
        ("te(x, base)", "ns(x, df=3) * ns(base, df=3)"),
        ("rms::rcs(x, 4)", "ns(x, df=4)"),
        ("random(g)", "(1 | g)"),
        ("strata(g)", "C(g)"),
        ("paste(f, g)", "interaction(f, g)"),
    ],
)
def test_an_unsupported_term_names_one_that_works(term, nearest):
    with pytest.raises(InputError, match=re.escape(nearest)):
        build(term)
    assert build(nearest).notes == ()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("exp(0 + t | g)", r"structure exp\(\) is not supported"),
        ("x::log(base)", "one colon"),
        ("x::f", "one colon"),
        *((f"{name}(x)", "not supported. Compute") for name in ("mo", "gamma", "logb2x", "rollmean", "cut2x")),
    ],
)
def test_refusals(term, message):
    with pytest.raises(InputError, match=message):
        build(term)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        *((name.upper().replace("-", "_"), name) for name in FAMILIES),
        ("gaussian", "normal"),
        ("poisson()", "poisson"),
        ("glmmTMB::nbinom2", "negative-binomial"),
        ("Negative Binomial", "negative-binomial"),
        ("nbinom1", "negative-binomial-1"),
        ("genpois", "generalized-poisson"),
        ("betabinomial", "beta-binomial"),
    ],
)
def test_names_of_families(theirs, ours):
    assert resolve_family(theirs) is FAMILIES[ours]


@pytest.mark.parametrize(
    ("theirs", "message"),
    [
        ("truncated_poisson", "family='poisson' and components=1, with truncated=True"),
        ("truncated_nbinom1", "family='negative-binomial-1' with truncated=True"),
        ("hurdle_negbinomial", "family='negative-binomial' with hurdle='~ 1'"),
        ("ZIP", "family='poisson' and components=1, with zero_inflation='~ 1'"),
        ("quasipoisson", "family='poisson' with components=1 and method='quasi'"),
        ("binomial(link = 'cloglog')", "family='binomial' with link='cloglog'"),
        ("Gamma(link='log')", "family='gamma' with link='log'"),
        ("tweedie", "There is no Tweedie family"),
        ("truncated_compois", "There is no Conway"),
        ("sichel", "Unknown family 'sichel'. Use one of"),
        (None, "Unknown family None. Use one of"),
    ],
)
def test_a_family_that_needs_more_than_a_name(theirs, message):
    with pytest.raises(InputError, match=re.escape(message)):
        resolve_family(theirs)


def test_only_a_slip_gets_a_suggestion():
    known = ["binomial", "median", "age", "treatment"]
    assert [likely_meant(name, known) for name in ("Binomail", "aeg", "treatm")] == ["binomial", "age", "treatment"]
    assert [likely_meant(name, known) for name in ("nbinom2", "diag", "rate", "")] == [None] * 4
