"""Which part of a published data set to read, going by the parts' names."""

import re
from collections.abc import Sequence

from torch_bilevel.text.reading._errors import DataError, listing, warn
from torch_bilevel.text.reading._request import Request

STANDARD_INPUT = "standard input"

_TRAIN = re.compile(r"train(ing)?(set|data)?|trn")
_TEST = re.compile(r"test(ing)?(set|data)?|tst")
_VALIDATION = re.compile(r"dev(el)?(set)?|val(id(ation)?)?|eval")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def words_of(name: str) -> list[str]:
    """The words of a name, whatever joins them: ``reviewText`` and ``review_text`` agree."""
    return [word.lower() for word in _WORD.findall(name)]


def split_of(name: str) -> re.Pattern[str] | None:
    words = words_of(name)
    return next((s for s in (_TRAIN, _TEST, _VALIDATION) if any(map(s.fullmatch, words))), None)


def wanted_split(names: Sequence[str], request: Request) -> list[str]:
    """The training part, or for a model the test part; nothing unless the names tell splits."""
    splits = {name: split_of(name) for name in names}
    if len(set(splits.values()) - {None}) < 2:
        return []
    is_training = request.labelled and (request.for_training or not request.classes)
    for wanted in (_TRAIN,) if is_training else (_TEST, _VALIDATION):
        found = [name for name, split in splits.items() if split is wanted]
        if found:
            return [name for name in found if len(words_of(name)) == 1 == name.isalpha()] or found
    return []


def advise_path(whole: str, part: str) -> str:
    if whole.startswith(STANDARD_INPUT):
        return "save the input as a file, and add the part's name to its path"
    return f"name it, as in {whole}/{part}"


def tell_choice(whole: str, chosen: Sequence[str], names: Sequence[str]) -> None:
    others = sorted(set(names) - set(chosen), key=lambda name: (split_of(name) is None, name))
    if others:
        warn(
            f"{whole}: reading only {listing(chosen)}, not {listing(others)}; "
            f"to read another, {advise_path(whole, others[0])}"
        )


def cannot_choose(whole: str, names: Sequence[str]) -> DataError:
    return DataError(
        f"{whole}: cannot tell which of {listing(names)} to read; {advise_path(whole, names[0])}"
    )
