"""Weights on the keys of ``ChosenFeatures``. Terms without a weight take no room."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torch_bilevel.text import features as terms
from torch_bilevel.text.features import KIND_BITS, SHORT, ChosenFeatures, Keys, Plan
from torch_bilevel.text.model._scorer import Array, pack, shared_out, unpack
from torch_bilevel.text.reading import split_cells

# A text has some 16 character n-grams to a word, so each has a quarter of a word's value in a row.
_NGRAM_VALUE = 0.25
_MOST_BYTES_A_NAME = 256
_TYPES = {"weights.values": np.float32, "weights.outputs": np.uint16, "weights.starts": np.int32}


@dataclass
class KeyScorer:
    """A ``Scorer`` whose weights include each term's idf.

    Attributes:
        weights: A CSR matrix's values, indices and starts, with a row for each key.
        packed_spans: The characters that each key came from, compressed.
        idf: Each key's, if known. It tells more training how many rows vouch for a weight, and
            without taking it out again, rare terms would look heaviest.
    """

    features: ChosenFeatures
    n_features: int
    keys: Keys
    weights: tuple[Array, Array, Array]
    packed_spans: bytes
    idf: Array | None = None

    @classmethod
    def of(
        cls,
        features: ChosenFeatures,
        n_features: int,
        keys: Keys,
        spans: list[str],
        entries: tuple[Array, Array, Array],
    ) -> "KeyScorer":
        """From each weight's place among ``keys``, its output and its value."""
        places, outputs, values = entries
        order = np.lexsort((outputs, places))
        starts = np.searchsorted(places[order], np.arange(len(keys) + 1))
        weights = (
            values[order].astype(np.float32),
            outputs[order].astype(np.uint16),
            starts.astype(np.int32),
        )
        return cls(features, n_features, keys, weights, zlib.compress(pack(spans).tobytes()))

    @property
    def nonzero(self) -> int:
        return len(self.weights[0])

    @property
    def entries(self) -> tuple[Array, Array, Array]:
        """Each weight's place among the keys, its output and its value."""
        values, outputs, starts = self.weights
        return np.repeat(np.arange(len(self.keys)), np.diff(starts)), outputs, values

    @cached_property
    def spans(self) -> list[str]:
        limit = _MOST_BYTES_A_NAME * (len(self.keys) + 1)
        return unpack(zlib.decompressobj().decompress(self.packed_spans, limit))[: len(self.keys)]

    def scores(self, inputs: Any, intercept: Array) -> Array:
        return self.keys.scores(inputs, self.weights, intercept)

    def contributions(self, single: Any, output: int) -> dict[str, float]:
        return {
            terms.in_column(column, term): part
            for column, cell in enumerate(split_cells(single))
            for term, part in self._of_cell(self.keys.in_column(column), cell, output).items()
        }

    def _of_cell(self, keys: Keys, cell: str, output: int) -> dict[str, float]:
        values, outputs, starts = self.weights
        cleaned = terms.clean(cell)
        found, totals = terms.terms(cleaned, keys.plan), {}
        for key, value in terms.row(found).items():
            if (place := keys.places.get(key)) is not None:
                stored = slice(starts[place], starts[place + 1])
                totals[key] = value * float(values[stored][outputs[stored] == output].sum())
        found = [term for term in found if totals.get(term.key)]
        shown = terms.shown(cleaned, found)
        return shared_out(
            totals, [(term.key, name) for term, name in zip(found, shown, strict=True)]
        )

    @cached_property
    def _by_output(self) -> tuple[Array, Array, Array]:
        places, outputs, values = self.entries
        order = np.argsort(outputs, kind="stable")
        return places[order], outputs[order].astype(np.intp), values[order]

    def weights_of(self, output: int) -> tuple[Array, Array]:
        places, outputs, values = self._by_output
        own = slice(*outputs.searchsorted([output, output + 1]))
        places, values = places[own], values[own]
        if self.idf is not None:
            values = values / self.idf[places]
        return places, np.where(
            self.keys.keys[places] & KIND_BITS < SHORT, 1, _NGRAM_VALUE
        ) * values

    def name(self, column: int) -> str:
        key, (cell, span) = int(self.keys.keys[column]), terms.column_of(self.spans[column])
        return terms.in_column(cell, terms.spelling(key, span)) if span else f"#{key}"

    def saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        description = {"n_features": self.n_features, "key_bits": self.keys.plan.mask.bit_length()}
        arrays = dict(zip(_TYPES, self.weights, strict=True))
        arrays |= {"keys": self.keys.keys, "spans": np.frombuffer(self.packed_spans, np.uint8)}
        return description, arrays | ({} if self.idf is None else {"idf": self.idf})

    @classmethod
    def loaded(cls, description: dict[str, Any], arrays: dict[str, Array]) -> "KeyScorer":
        features = ChosenFeatures(**description["features"])
        if not 0 < description["key_bits"] <= terms.KEY_BITS:
            raise ValueError("its keys have an unknown length")
        keys = Keys(arrays["keys"], Plan.of(features, description["key_bits"]))
        values, outputs, starts = (np.array(arrays[name], kind) for name, kind in _TYPES.items())
        # The kernel trusts the indices.
        if not (
            keys.keys.ndim == values.ndim == 1
            and starts.shape == (len(keys) + 1,)
            and values.shape == outputs.shape
            and (np.diff(starts.astype(np.int64), prepend=0, append=len(values)) >= 0).all()
            and (outputs < len(arrays["intercept"])).all()
        ):
            raise ValueError("its weights point outside it")
        scorer = cls(
            features,
            description["n_features"],
            keys,
            (values, outputs, starts),
            arrays["spans"].tobytes(),
        )
        scorer.idf = arrays.get("idf")
        if len(scorer.spans) != len(keys) or arrays.get("idf", keys.keys).shape != (len(keys),):
            raise ValueError("its arrays differ in length")
        return scorer
