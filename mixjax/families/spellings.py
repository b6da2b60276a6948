"""R's names for families: those that are ours under another name, and the nearest thing to each of the rest."""

import re
from collections.abc import Collection

from mixjax.errors import Caution, InputError, choose

# Keys are in lower case, with letters and digits alone.
_SYNONYMS = {
    **dict.fromkeys(("gaussian", "norm"), "normal"),
    **dict.fromkeys(("binom", "bernoulli", "logistic"), "binomial"),
    "pois": "poisson",
    **dict.fromkeys(
        ("nbinom2", "nbinom", "negbin", "negbinomial", "negativebinomial2", "nb", "nb2"), "negative-binomial"
    ),
    **dict.fromkeys(("nbinom1", "nb1"), "negative-binomial-1"),
    **dict.fromkeys(("genpois", "generalisedpoisson"), "generalized-poisson"),
    **dict.fromkeys(("betabinom", "betabin"), "beta-binomial"),
    **dict.fromkeys(("betafamily", "betar"), "beta"),
    "lnorm": "lognormal",
}
_ZEROS = {
    "(?:zero)?truncated": "truncated=True, or with hurdle='~ 1' if the data have zeros",
    "hurdle": "hurdle='~ 1'",
    "zeroinflated|zi": "zero_inflation='~ 1'",
}
_SHORT_NAMES = {"p": "poisson", "b": "binomial"}  # as in zip and zib
_POSITIVE = "For a positive measurement, use family='gamma' or 'lognormal'."
# For each family that is not available, its usual name and the nearest thing that is.
_ABSENT = {
    "inversegaussian": ("inverse Gaussian", _POSITIVE),
    "exponential": ("exponential", "Use family='gamma' with components=1 and fixed={'shape': 1}."),
    "weibull": ("Weibull", _POSITIVE),
    "tweedie": ("Tweedie", "For costs with exact zeros, use family='gamma' with hurdle='~ 1'."),
    "ordbeta": ("ordered Beta", "For proportions below 1, use family='beta', with hurdle='~ 1' for any zeros."),
    "compois": ("Conway-Maxwell-Poisson", "family='generalized-poisson' also allows for underdispersion."),
    "nbinom12": ("nbinom12", "Compare family='negative-binomial' with family='negative-binomial-1'."),
    "geometric": ("geometric", "Use family='negative-binomial' with fixed={'kappa': 1}."),
    **dict.fromkeys(("t", "tfamily", "student", "scat"), ("Student's t", "family='normal' gives a Normal mixture.")),
    **dict.fromkeys(
        ("multinomial", "categorical", "ordinal", "cumulative"),
        ("multinomial or ordinal", "For one level against the others, use family='binomial' with I(y == 'level')."),
    ),
}


def family_name(given: object, names: Collection[str]) -> str:
    """Which of `names` is meant, whatever the case and punctuation. Otherwise an error says what to write."""
    if not isinstance(given, str):
        return choose("family", given, names)
    known = {_key(name): name for name in names} | _SYNONYMS
    head, _, arguments = given.rpartition("::")[2].partition("(")
    key = _key(head)
    if key in known and not _key(arguments):
        return known[key]
    if key in known:
        link = re.search(r"logit|probit|cloglog|log|identity", arguments)
        remedy = f" with link={link[0]!r}" if link else ", and give any link as `link`"
        raise InputError(f"A family's name takes no arguments. For {given!r}, write family={known[key]!r}{remedy}.")
    if key in ("quasipoisson", "quasibinomial"):
        raise InputError(f"For {given!r}, write family={key[5:]!r} with components=1 and method='quasi'.")
    for prefix, arguments in _ZEROS.items():
        match = re.fullmatch(f"(?:{prefix})(.+)", key)
        if match and (name := (known | _SHORT_NAMES).get(match[1])):
            single = " and components=1," if name in (*_SHORT_NAMES.values(), "gamma") else ""
            arguments = _ZEROS["hurdle"] if name in ("gamma", "lognormal", "beta") else arguments
            raise InputError(f"For {given!r}, write family={name!r}{single} with {arguments}.")
        if match and match[1] in _ABSENT and key not in _ABSENT:
            key = match[1]
    if key in _ABSENT:
        usual, nearest = _ABSENT[key]
        raise InputError(f"There is no {usual} family. {nearest} The families are: {', '.join(names)}.")
    return choose("family", given, names)


def notes_on_default_link(family: object, link: object) -> tuple[str, ...]:
    """R's Gamma is the one family whose default link is not ours."""
    if (
        link is not None
        or not isinstance(family, str)
        or not re.fullmatch(r"(stats::)?Gamma(\(\s*\))?", family.strip())
    ):
        return ()
    return (
        Caution(
            f"family={family!r} has the log link here, where R's default is the inverse. Write family='gamma' or "
            "link='log' to confirm that; or, for R's model, pass link=lambda eta: 1 / eta."
        ),
    )


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())
