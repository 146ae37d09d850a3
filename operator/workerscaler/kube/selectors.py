"""Label selectors in their text form, as a `/scale` subresource gives them."""

import functools
import re
from collections.abc import Callable

Labels = tuple[tuple[str, str], ...]
Selector = Callable[[Labels], bool]

_TERM = re.compile(
    r"""\s*(?: !\s*(?P<absent>[\w./-]+)
      | (?P<key>[\w./-]+)
        (?: \s*(?P<sign>==|!=|=)\s*(?P<value>[\w.-]*)
          | \s+(?P<word>in|notin)\s*\((?P<values>[\w.,\s-]*)\) )?
    )\s*(?:,(?!\s*$)|$)""",
    re.VERBOSE | re.ASCII,
)


@functools.lru_cache(maxsize=1024)
def parse_selector(text: str) -> Selector | None:
    """None if it can't be read, or is empty and so would take every pod of the namespace."""
    terms: list[tuple[str, frozenset[str] | None, bool]] = []
    at = 0
    while at < len(text):
        if not (term := _TERM.match(text, at)):
            return None
        listed = term["value"] if term["sign"] else term["values"]
        values = None if listed is None else frozenset(map(str.strip, listed.split(",")))
        negated = bool(term["absent"]) or term["sign"] == "!=" or term["word"] == "notin"
        terms.append((term["absent"] or term["key"], values, negated))
        at = term.end()

    def selects(labels: Labels) -> bool:
        have = dict(labels)
        return all(
            (key in have and (values is None or have[key] in values)) != negated
            for key, values, negated in terms
        )

    return selects if terms else None
