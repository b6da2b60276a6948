"""Every method of fitting, by name."""

import copyreg

from mixjax.errors import choose
from mixjax.inference.method import Method
from mixjax.inference.point.estimators import MLE, QUASI
from mixjax.inference.posterior.gibbs import GIBBS
from mixjax.inference.posterior.importance import IMPORTANCE
from mixjax.inference.posterior.nuts import NUTS
from mixjax.inference.posterior.rwmh import RWMH

METHODS: dict[str, Method] = {method.name: method for method in (MLE, QUASI, NUTS, IMPORTANCE, RWMH, GIBBS)}


def resolve_method(name: str) -> Method:
    return METHODS[choose("method", name, METHODS)]


# A method holds functions, so it is pickled as its name.
for _kind in set(map(type, METHODS.values())):
    copyreg.pickle(_kind, lambda method: (resolve_method, (method.name,)))
