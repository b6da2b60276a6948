"""Turn contr.treatment(...) and its kin into formulaic's contrasts, given a factor's levels."""

from typing import Any

from mixjax.formula.language.options import ContrastCall
from mixjax.tables.columns import level_text

_WITH_BASELINE = ("contr.treatment", "contr.SAS")


def choose_contrasts(call: ContrastCall, levels: list[Any], as_in_r: bool) -> tuple[Any, str]:
    """Return the contrasts, and a warning (otherwise "") if a numeric argument is ambiguous.

    In R, the first argument is the number of levels and `base` is a position. In formulaic, both name a level.
    """
    from formulaic.transforms import TRANSFORMS, ContrastsRegistry  # slow to import, and few formulas need it

    if not call.name.startswith("contr."):
        return TRANSFORMS[call.name](*call.arguments, **call.keywords), ""
    make = getattr(ContrastsRegistry, call.name.removeprefix("contr."))
    arguments = list(call.arguments)
    keywords = dict(call.keywords)
    if not as_in_r:
        return make(*arguments, **keywords), ""
    count = len(levels)
    has_count = keywords.get("n") == count
    if has_count:
        del keywords["n"]
    elif arguments and type(arguments[0]) is int and arguments[0] == count:
        has_count = True
        del arguments[0]
    if call.name not in _WITH_BASELINE:
        return make(*arguments, **keywords), ""
    if arguments and not has_count and level_text(arguments[0]) not in map(level_text, levels):
        raise ValueError(f"{arguments[0]!r} is neither one of them nor their number.")
    base = arguments.pop(0) if arguments else keywords.pop("base", None)
    baseline, warning = _baseline(call.name, base, levels, has_count)
    return make(baseline, *arguments, **keywords), warning


def _baseline(name: str, base: Any, levels: list[Any], has_count: bool) -> tuple[Any, str]:
    by_text = {level_text(level): level for level in levels}
    count = len(levels)
    if base is None:
        baseline = levels[-1] if name == "contr.SAS" else levels[0]
        if has_count and by_text.get(str(count), baseline) != baseline:
            return baseline, (
                f"{count} is the number of levels, as in R, so the baseline is {baseline!r}. "
                f'For the level {count} as baseline, write contr.treatment("{count}").'
            )
        return baseline, ""
    at_position = levels[base - 1] if type(base) is int and 1 <= base <= count else None
    named = by_text.get(level_text(base))
    if at_position is None:
        return base if named is None else named, ""
    if has_count or named is None or named == at_position:
        return at_position, ""
    return named, (
        f"the baseline is the level {named!r}. R counts positions, which gives the level {at_position!r}. "
        f'Quote the one you mean: contr.treatment("{named}") or contr.treatment("{at_position}").'
    )
