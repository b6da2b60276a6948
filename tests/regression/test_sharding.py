"""Replicates shared between two simulated devices, which need a process of their own."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, mixjax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

jax.config.update("jax_enable_x64", True)
generator = np.random.default_rng(0)
regression = mixjax.Regression("y ~ 1", {"y": generator.poisson(3, 30)}, "poisson", components=1)
y, keys = generator.poisson(3, (4, 30)) * 1.0, jax.random.split(jax.random.PRNGKey(0), 4)

@jax.vmap
def study(key, y):
    return regression.maximize(y).params["beta"], regression.sample_posterior(key, y, draws=400).draws["beta"].mean(0)

by_shards = jax.shard_map(study, in_specs=P("i"), out_specs=P("i"))
for kind, function in ((AxisType.Explicit, study), (AxisType.Auto, by_shards)):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        arguments = jax.device_put((keys, y), NamedSharding(mesh, P("i")))
        program = jax.jit(function).lower(*arguments).compile()
        maxima, means = program(*arguments)
    assert "all-gather" not in program.as_text()
    assert [shard.data.shape for shard in means.addressable_shards] == [(2, 1)] * 2
    np.testing.assert_allclose(np.asarray(maxima)[:, 0], np.log(y.mean(1)), atol=1e-6)
    np.testing.assert_allclose(np.asarray(means), np.asarray(maxima), atol=0.03)
with jax.disable_jit():
    np.testing.assert_allclose(jax.vmap(regression.maximize)(y).params["beta"], np.asarray(maxima), atol=1e-6)
"""


@pytest.mark.slow
def test_each_device_fits_its_own_replicates():
    subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
