"""A text as its words, in every script."""

import unicodedata
from functools import cache
from itertools import groupby

import regex

_LONGEST_WORD = 100
# These scripts put no spaces between words. Without a dictionary, pairs of letters stand in for them.
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
_RUN = regex.compile(rf"(?V1)([\w&&[{_UNSPACED}]][\p{{M}}[\w&&[{_UNSPACED}]]]*)|[\w--[{_UNSPACED}]]+")
_LETTER = regex.compile(r"\X")


def words(text: str) -> list[str]:
    """The distinct lower-case words, in order."""
    found: list[str] = []
    for run in _RUN.finditer(unicodedata.normalize("NFC", text).lower()):
        if run[1] and len(letters := _LETTER.findall(run[1])) > 2:
            found += map(str.__add__, letters, letters[1:])
        else:
            found.append(run[0])
    return list(dict.fromkeys(word[:_LONGEST_WORD] for word in found))


@cache
def portable_patterns() -> dict[str, str]:
    """`run` and `letter` with every class spelt out, for engines that know another Unicode or none.

    The classes of a letter are found by trial, as its rules change from one Unicode to the next.
    """
    everything = "".join(map(chr, [*range(0xD800), *range(0xE000, 0x110000)]))
    word, marks = (set(regex.findall(kind, everything)) for kind in (r"\w", r"\p{M}"))
    unspaced = word.intersection(regex.findall(f"[{_UNSPACED}]", everything))

    def joining(before: str, among: set[str], after: str = "") -> set[str]:
        return {each for each in among if len(_LETTER.findall(before + each + after)) == 1}

    extending = joining("一", marks | unspaced)
    # A virama stacks two consonants into one letter.
    viramas, stack = joining("ក", extending, "ក"), "ក\u17d2"
    consonants, between = joining(stack, unspaced - extending), joining(stack, extending, "ក")
    stacked = f"{_class(viramas)}{_class(between)}*{_class(consonants)}|" if viramas else ""
    return {
        "run": f"({_class(unspaced)}{_class(marks | unspaced)}*)|{_class(word - unspaced)}+",
        "letter": f"(?:{stacked}.)(?:{stacked}{_class(extending)})*",
    }


def _class(characters: set[str]) -> str:
    """None of them means anything to a pattern."""
    codes = sorted(map(ord, characters))
    runs = ([code for _, code in run] for _, run in groupby(enumerate(codes), lambda pair: pair[1] - pair[0]))
    return "[" + "".join(f"{chr(run[0])}-{chr(run[-1])}" for run in runs) + "]"
