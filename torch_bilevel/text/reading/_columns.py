"""Which columns hold the text and the label."""

import re
import warnings
from collections.abc import Sequence

from torch_bilevel.text.reading._errors import listing, quote, warn
from torch_bilevel.text.reading._header import LABEL_NAMES, LABEL_WORDS, TEXT_NAMES, Header
from torch_bilevel.text.reading._labels import canonical_label, flag_value
from torch_bilevel.text.reading._options import option
from torch_bilevel.text.reading._parts import words_of
from torch_bilevel.text.reading._request import Request
from torch_bilevel.text.reading._table import Profile, Table, cell_text, name_key, profiles

_DATE_OR_TIME = re.compile(r"\d\d:\d\d|\d{4}-\d\d-\d\d|\d/\d\d?/\d\d")
_FEWEST_FLAG_COLUMNS = 3
_STRAY_SHARE = 0.25  # of the rows that the fullest rival fills


class Chooser(Header):
    """Takes the caller's word, then a model's, then familiar names, then the values' look."""

    def __init__(self, table: Table, request: Request) -> None:
        super().__init__(table.name, table.names, table.sample[0] if table.sample else ())
        self.table, self.request = table, request
        self.profiles = profiles(table.sample, len(self.keys))
        self.id = None if request.id is None else self.find(request.id)

    def choose(self) -> tuple[list[int], list[int]]:
        """The text's columns and the label's. Several of the latter each stand for one label."""
        request = self.request
        text = [index for name in request.text for index in self.find_all(name)]
        labels = [] if request.label is None else self.find_all(request.label)
        if not set(labels).isdisjoint(text):
            raise self.error("one column cannot be both the text and the label")
        text = text or [i for i in self._trained_text() if i not in labels]
        labels = labels or self._trained_flags() or self._named_label(text)
        text = text or self._infer_text(labels if self.id is None else [*labels, self.id])
        labels = (labels or self._infer_label(text)) if request.labelled else []
        if request.trained.apart:
            text = self._in_trained_order(text)
        self._warn_of_stand_ins(text, labels)
        return text, labels

    def _in_trained_order(self, text: list[int]) -> list[int]:
        names = self.request.trained.text
        if len(text) != len(names):
            raise self.error(
                f"the model reads the columns {listing(names)}; if they have other names here, "
                f"give those in that order with {option('columns')}"
            )
        by_key = {self.keys[index]: index for index in text}
        keys = list(map(name_key, names))
        return [by_key[key] for key in keys] if by_key.keys() == set(keys) else text

    def _warn_of_stand_ins(self, text: list[int], labels: list[int]) -> None:
        """Say so where a column was taken for one of the model's that the file lacks."""
        request, trained = self.request, self.request.trained
        label_names = [trained.label] if trained.label else []
        if trained.multilabel and trained.width and not trained.label:  # a column for each label
            label_names = sorted(request.classes)
        # Where neither file has a column to spare, only two differing names show a change.
        spare = len(self.keys) > len(text) + max(1, len(labels))
        spare |= len(self.keys) > 1 and trained.width > len(trained.text) + max(1, len(label_names))
        roles = (
            ("text", trained.text, text, request.text),
            ("label", label_names, labels, request.label),
        )
        for role, names, chosen, given in roles:
            titles = {name_key(self.title(index)) for index in chosen}
            lost = [name for name in names if name_key(name) not in titles]
            renamed = any(self.keys) and not all(map(str.isdecimal, lost))
            if lost and chosen and not given and (spare or renamed):
                shown = [f"column {name}" if name.isdecimal() else quote(name) for name in lost[:5]]
                warn(
                    f"{self.table.name}: the model took its {role} from {', '.join(shown)}, "
                    f"and here it is read from {', '.join(map(self.describe, chosen[:5]))}; "
                    f"to confirm or change that, pass {option(role)}"
                )

    def _as_trained(self, names: Sequence[str]) -> list[int]:
        same_shape = not any(self.keys) and len(self.keys) == self.request.trained.width
        found = [n for n in names if name_key(n) in self.keys or (same_shape and n.isdecimal())]
        if found and (lost := [name for name in names if name not in found]):
            raise self.error(
                f"the model also reads {quote(lost[0])}; add it, or choose with {option('text')}"
            )
        indices = [self.find(name) for name in found]
        if not any(self.keys) and indices:
            # Nothing names these columns, and they may have changed places since training.
            known = self._holding_classes()
            is_label = list(names) == [self.request.trained.label]
            if known and (indices[0] in known) != is_label:
                return []
            if is_label and not known and not self.request.labelled:
                return []
        return indices

    def _trained_text(self) -> list[int]:
        trained = self.request.trained
        indices = self._as_trained(trained.text)
        if any(self.keys) or self._holding_classes():
            return indices
        numbers = [int(name) for name in (*trained.text, trained.label or "") if name.isdecimal()]
        if len(numbers) > 2 and len(self.keys) == trained.width - 1 == len(numbers) - 1:
            return [n - 1 - (n > numbers[-1]) for n in numbers[:-1]]  # the label was taken out
        # With no classes to confirm the layout, the same place may hold IDs, dates or authors.
        likely = self._prose() or [i for i, profile in enumerate(self.profiles) if profile.wordy]
        return [] if likely and set(likely).isdisjoint(indices) else indices

    def _prose(self) -> list[int]:
        return [i for i, p in enumerate(self.profiles) if p.words >= 2.5 and p.wordy]

    def unread_texts(self, text: list[int], labels: list[int]) -> list[int]:
        """The other columns of words, which a first training may have wanted too."""
        if self.request.classes or not self.request.labelled:
            return []
        wordy = [i for i, p in enumerate(self.profiles) if p.wordy and i not in text + labels]
        filled = self._without_strays(wordy + text)
        return [
            i for i in wordy if (self.keys[i] or i in filled) and not self._agree([i, *labels[:1]])
        ]

    def _agree(self, found: list[int]) -> bool:
        """Whether these columns say the same, as a class's number and its name do."""
        rows = {tuple("".join(row[i : i + 1]) for i in found) for row in self.table.sample}
        return len(rows) > 1 and all(len(self.profiles[i].distinct) == len(rows) for i in found)

    def _holding_classes(self) -> list[int]:
        classes = self.request.classes
        return [
            i
            for i, p in enumerate(self.profiles)
            if len((p.distinct | set(p.values)) & classes) > len(p.distinct) / 2
        ]

    def _familiar(
        self, plainest: str, names: frozenset[str], taken: Sequence[int | None]
    ) -> list[int]:
        free = [i for i in range(len(self.keys)) if i not in taken]
        return [i for i in free if self.keys[i] == plainest] or [
            i for i in free if self.keys[i] in names
        ]

    def _trained_flags(self) -> list[int]:
        named = [
            i
            for i, name in enumerate(self.table.names)
            if canonical_label(name) in self.request.classes and self._holds_flags(i)
        ]
        return named if len(named) > 1 else []

    def _holds_flags(self, index: int) -> bool:
        values = set(self.profiles[index].values)
        return bool(values) and all(flag_value(value) is not None for value in values)

    def _named_label(self, text: list[int]) -> list[int]:
        trained = self.request.trained.label
        found = [i for i in self._as_trained([trained] if trained else []) if i not in text]
        found = found or self._familiar("label", LABEL_NAMES, text)
        if len(found) > 1 and self.request.labelled:
            found = self._without_strays(found)
            if len(found) > 1:
                found = [self._one_of_equals(found, "several columns could be the label")]
        return found[:1]

    def _without_strays(self, found: list[int]) -> list[int]:
        """Leave out the nearly empty columns, such as those that a few long texts spill into."""
        sizes = {i: len(self.profiles[i].values) for i in found}
        least = _STRAY_SHARE * max(sizes.values(), default=0)
        return [i for i in found if sizes[i] >= least]

    def _named_like(self, found: list[int], names: frozenset[str]) -> list[int]:
        """Prefer a name that ends in a familiar word, as shop_sentiment does, or else holds one."""
        words = {i: words_of(self.table.names[i]) for i in found}
        return (
            [i for i in found if names.intersection(words[i][-1:])]
            or [i for i in found if names.intersection(words[i])]
            or found
        )

    def _infer_text(self, labels: list[int]) -> list[int]:
        free = {i: p for i, p in enumerate(self.profiles) if i not in labels}
        if not free:
            raise self.error("there is no column of text beside the label")
        found = self._familiar("text", TEXT_NAMES, labels)
        prose = self._without_strays([i for i in self._prose() if i in free])
        if len(found) == 1 and self.keys[found[0]] != "text":
            # A column called "review" may hold the stars, and "document" a file name.
            found = found if found[0] in prose or not prose else []
        if not found and len(self.keys) == 1 and not labels:
            found = [0]
        if not found:
            classes = self._holding_classes()
            found = prose or [i for i, p in free.items() if p.wordy and i not in classes]
        if len(found) > 1:
            found = self._without_strays(found)
            found = [i for i in found if not free[i].categorical] or found
            found = self._named_like(found, TEXT_NAMES)
        if len(found) > 1 and found == prose and self._is_title_and_body(found):
            warn(
                f"{self.table.name}: joined {' and '.join(map(self.describe, found))} as the text; "
                f"to read only one, choose it as in {option('text', found[-1] + 1)}"
            )
            return found
        if len(found) != 1:
            raise self.error(
                f"cannot tell which column is the text, so name one or more with {option('text')}"
            )
        return found

    def _is_title_and_body(self, prose: list[int]) -> bool:
        """No header, and nothing but prose beside one column, as AG News and its kin have."""
        return not any(self.keys) and len(self.keys) == len(prose) + 1

    def _infer_label(self, text: list[int]) -> list[int]:
        free = {i: p for i, p in enumerate(self.profiles) if i not in text and p.values}
        if not free:
            raise self.error("there is no column of labels beside the text")
        found = [i for i in self._holding_classes() if i in free]
        found = found or [i for i, profile in free.items() if self._could_be_labels(profile)]
        if not found and len(free) == 1 and not any(self.keys):
            found = list(free)
        found = found or [i for i, profile in free.items() if profile.holds_lists]
        if len(found) > 1:
            found = self._without_strays(found)
            dates = [i for i in found if all(map(_DATE_OR_TIME.search, free[i].values))]
            found = [i for i in found if i not in dates] or found
            flags = [i for i in free if self.keys[i] and self._holds_flags(i)]
            if len(flags) >= _FEWEST_FLAG_COLUMNS and set(found) <= set(flags):
                warn(
                    f"{self.table.name}: took each of {listing(list(map(self.title, flags)))} for "
                    f"a label; to train on one, choose it as in {option('label', flags[0] + 1)}"
                )
                return flags
            found = self._varying(self._named_like(found, LABEL_WORDS))
        return [self._one_of_equals(found, "cannot tell which column is the label")]

    def _varying(self, found: list[int]) -> list[int]:
        """In a file sorted by label, only later rows tell the label from a constant."""
        constant = {i: self.profiles[i].distinct for i in found}
        constant = {i: values for i, values in constant.items() if len(values) == 1}
        if len(found) > 1 and constant and len(found) - len(constant) < 2:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the pass that reads the rows gives them
                for _, cells in self.table.rows():
                    for i in list(constant):
                        written = cell_text(cells[i])
                        if written not in constant[i] and written not in (
                            "",
                            self.profiles[i].values[0],
                        ):
                            del constant[i]
                    if len(found) - len(constant) > 1:
                        break
        return [i for i in found if i not in constant]

    def _one_of_equals(self, found: list[int], problem: str) -> int:
        """Of columns that say the same, take the one of names, not of numbers."""
        names = [i for i in found if not self.profiles[i].numeric]
        if len(found) == 1:
            return found[0]
        if self._agree(found) and len(names) == 1 and any(self.keys):
            return names[0]
        raise self.error(f"{problem}, so name it with {option('label')}")

    def _could_be_labels(self, profile: Profile) -> bool:
        # In a long file sorted by label, the sample shows only one class.
        varies = len(profile.distinct) > 1 or not self.table.sample_is_whole
        return profile.categorical and varies and len(profile.values) > len(self.table.sample) / 10
