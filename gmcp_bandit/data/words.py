"""A text as its words, in every script."""

import unicodedata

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
