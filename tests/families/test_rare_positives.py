"""Truncation divides by P(Y > 0), which must keep its digits however small the mean."""

import numpy as np
import pandas as pd
import pytest
from known import fit_at
from numpy.testing import assert_allclose

from mixjax.families import zeros

DATA = pd.DataFrame({"y": [1, 2, 1, 1, 1, 1], "x": [0.0, -13, -14, -30, -40, -100], "m": 12})


@pytest.mark.parametrize(("family", "shape"), [("binomial", {}), ("beta-binomial", {"rho": 0.4})])
def test_truncated_masses_sum_to_one_as_the_mean_vanishes(family, shape):
    fit = fit_at("y ~ x", DATA, family, {"beta": [0.0, 1.0]} | shape, zeros=zeros.TRUNCATED, trials="m")
    assert_allclose(fit.probabilities(np.arange(1, 13)).sum(axis=1), 1, rtol=1e-7)
