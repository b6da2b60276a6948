"""Wraps a NumPyro distribution so that it can be an argument of a program that is cached on disk.

NumPyro lists a distribution's fields in the order of a set, which differs between processes. A program from the
cache would then read one field as another. The wrapper stores the fields by name instead.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from mixjax.runtime.storable import has_foreign_code, operations_digest


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CacheableDistribution:
    kind: Any = field(metadata={"static": True})
    settings: tuple[tuple[str, Any], ...] = field(metadata={"static": True})
    # A hash of what any of the user's own code in it computes, so that an edit is seen within one process too.
    operations: str = field(metadata={"static": True})
    fields: dict[str, Any]

    @classmethod
    def of(cls, distribution: Distribution) -> "CacheableDistribution":
        """Wrap a distribution. Its parameters become arrays, so that other values of them reuse the program."""
        kind = type(distribution)
        fields, settings = distribution.tree_flatten()

        def convert(x: Any) -> Any:
            return cls.of(x) if isinstance(x, Distribution) else np.asarray(x)

        fields = jax.tree.map(convert, fields, is_leaf=lambda x: isinstance(x, Distribution))
        named = tuple(sorted(zip(kind.gather_pytree_aux_fields(), settings, strict=True), key=lambda pair: pair[0]))
        wrapped = cls(kind, named, "", dict(zip(kind.gather_pytree_data_fields(), fields, strict=True)))
        if not has_foreign_code(jax.tree.structure(wrapped)):
            return wrapped
        value = np.zeros(distribution.shape())
        digest = operations_digest(lambda x, prior: prior.restore().log_prob(x).sum(), value, wrapped)
        return replace(wrapped, operations=digest)

    def restore(self) -> Distribution:
        def convert(x: Any) -> Any:
            return x.restore() if isinstance(x, CacheableDistribution) else x

        fields = jax.tree.map(convert, self.fields, is_leaf=lambda x: isinstance(x, CacheableDistribution))
        settings = dict(self.settings)
        return self.kind.tree_unflatten(
            tuple(settings[name] for name in self.kind.gather_pytree_aux_fields()),
            tuple(fields[name] for name in self.kind.gather_pytree_data_fields()),
        )
