"""What each character is to the tokeniser. Saved models depend on every rule here."""

import re
import unicodedata
from functools import cache
from itertools import groupby
from typing import Literal

# A LETTER joins those beside it, a MARK joins what it follows, and a SYMBOL is a word by itself.
SPACE, LETTER, MARK, SYMBOL, IGNORED = range(1, 6)

_IDEOGRAPHS = "\u3005\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"  # and kana
_HANGUL = "\uac00-\ud7af"
_UNSPACED_ALPHABETS = "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff"  # Thai to Tibetan, Burmese, Khmer

SYLLABIC = re.compile(f"[{_IDEOGRAPHS}{_HANGUL}]")
UNSPACED = re.compile(f"[{_IDEOGRAPHS}{_UNSPACED_ALPHABETS}]")
_IDEOGRAPH = re.compile(f"[{_IDEOGRAPHS}]")
# Variation selectors, the Arabic stretching stroke, and the dot that folding leaves of a Turkish İ.
_DECORATION = re.compile("[\ufe00-\ufe0f\U000e0100-\U000e01ef\u0640\u0307]")
_TYPOGRAPHIC = dict(zip("‘’ʼ“”„‐–—−", "'''\"\"\"----", strict=True))
# Holds every run of combining marks. The two half-width kana marks count as letters.
_LONG_RUN = re.compile(r"(?:[^\w\s]|[\uff9e\uff9f]){64,}")
_QUICK_TO_ORDER = 1000  # characters


def with_marks_ordered(text: str, form: Literal["NFD", "NFKD"]) -> str:
    """A text with the same normal form, which ``unicodedata`` then finds in linear time.

    That module puts combining marks in order by insertion, which is quadratic in a run of them.
    """

    def ordered(run: re.Match[str]) -> str:
        parts = "".join(unicodedata.normalize(form, char) for char in run[0])
        groups = groupby(parts, lambda char: unicodedata.combining(char) > 0)
        return "".join("".join(sorted(group, key=unicodedata.combining)) for _, group in groups)

    return text if len(text) < _QUICK_TO_ORDER else _LONG_RUN.sub(ordered, text)


def normalise(text: str) -> str:
    """One spelling for the ways to type a text: compatibility forms composed, and case folded."""
    if text.isascii():
        return text.lower()
    if not unicodedata.is_normalized("NFKC", text):
        text = with_marks_ordered(text, "NFKD")
        # NFKC in two steps. Composing is slow, and the second skips it if nothing can be composed.
        text = unicodedata.normalize("NFC", unicodedata.normalize("NFKD", text))
    return text.casefold()


@cache
def classify(char: str) -> tuple[str, int]:
    """A normalised text's character as it is counted, and its role."""
    char = _TYPOGRAPHIC.get(char, char)
    category = unicodedata.category(char)
    if char.isspace() or category == "Cc":
        return " ", SPACE
    if category in ("Cf", "Cs") or _DECORATION.match(char):
        return char, IGNORED
    if category == "Nd":
        return str(unicodedata.decimal(char)), LETTER
    if category[0] == "M":
        return char, MARK
    is_letter = (category[0] in "LN" or char == "_") and not _IDEOGRAPH.match(char)
    return char, LETTER if is_letter else SYMBOL
