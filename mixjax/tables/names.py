"""Names of columns and levels: how a formula writes them, and which spellings mean the same."""

import re
import unicodedata
from collections.abc import Collection, Iterable

# A name that needs no backticks.
BARE_NAME = r"(?:[A-Za-z_.]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*"
# The soft hyphen, zero-width spaces and marks of writing direction. Inside a word the two joiners change its letters
# in Persian and Indic scripts, so they count only at its ends.
_INVISIBLE = re.compile(
    r"[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]|(?<!\S)[\u200c\u200d]+|[\u200c\u200d]+(?!\S)"
)
_UNUSUAL_SPACE = re.compile(r"[^\S\x00-\x7f]")


def quote_name(name: str) -> str:
    """The name, in backticks if a formula would need them."""
    return name if re.fullmatch(BARE_NAME, name) and name != "." else f"`{name}`"


def clean_text(text: str) -> str:
    """The text as it looks: in Unicode's composed form, with ordinary spaces and no invisible characters."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return single_spaced(text) if _UNUSUAL_SPACE.search(text) else text


def single_spaced(text: str) -> str:
    return " ".join(text.split())


def match_names(wanted: Iterable[str], header: Collection[str], single_letters: bool) -> dict[str, str]:
    """Map columns to the wanted names that the header lacks, where only one column can be meant.

    Such a column differs from the name in case, invisible characters, or in having spaces, dots or underscores between
    its words. Letters such as n and N often name different things, so they match only with `single_letters`.
    """
    names = dict.fromkeys(wanted)
    absent = _by_key(name for name in names if name not in header)
    spare = _by_key(column for column in header if column not in names)
    pairs = [(spare[key][0], found[0]) for key, found in absent.items() if len(found) == len(spare.get(key, ())) == 1]
    return {old: new for old, new in pairs if single_letters or len(new) > 1 or clean_text(old).strip() == new}


def _by_key(names: Iterable[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", clean_text(name)).casefold().strip()
        groups.setdefault(re.sub(r"[\s._]+", " ", folded), []).append(name)
    return groups
