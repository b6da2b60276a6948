"""`Fit`, the public face of a fitted regression."""

from functools import cached_property

from mixjax.results import display, loo
from mixjax.results.methods.estimates import Estimates


class Fit(Estimates):
    """The result of `mixjax.fit` or `mixjax.load`. Nothing changes it: every table and array is a copy."""

    def __repr__(self) -> str:
        return display.as_text(self._record, self.summary())

    def _repr_html_(self) -> str:
        return display.as_html(self._record, self.summary())

    @cached_property
    def _loo(self) -> loo.Loo:
        return loo.leave_row_out(self._record)
