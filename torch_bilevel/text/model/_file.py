"""The model file: safetensors with a versioned description and a checksum, written atomically.

The metadata key ``torch_bilevel.text_model`` holds a JSON object with ``format``, ``classes``,
``typed_classes``, ``features`` (null for vectors, which add ``index_base`` and ``width``),
``columns``, ``training``, ``calibration``, and a ``sha256`` of the rest and of the tensors. Chosen
features add ``n_features`` and ``key_bits``. There is an output for each class or label; two
classes share one, which scores the second. The tensors of every model::

    intercept             float32, for each output
    calibration.offsets   float64, for each output; with several labels
    cutoffs               float64, for each class; with a required precision: see ``Rule``
    history.counts        float64, for each class; this and the next two are its ``History``
    history.thresholds    float32, for each output
    history.offsets       float32, for each output

With chosen features::

    keys                  int32, each term's hash
    weights.starts, weights.outputs, weights.values
                          int32, uint16, float32: a CSR matrix with a row for each key
    spans                 uint8: each key's term, up to 32 characters, one to a line, under zlib
    idf                   float16, for each key, if known

Otherwise::

    weights.starts, weights.features, weights.values
                          int64, int32, float32: a CSR matrix with a row for each output
    terms                 uint8: the vocabulary, a term to a line
    indices               int32, in place of ``terms``: each feature's hash bucket or index
    idf                   float32, for each feature, if used
    buckets.indices, buckets.terms
                          int32, uint8: the names of hash buckets

Texts are in UTF-8. A term of a table's later columns has the column's number and a tab in front.
Format 2 has no ``cutoffs``, ``history`` or tables. Format 1 also lacks chosen features, several
labels, ``typed_classes`` and ``calibration``.
"""

import errno
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from torch_bilevel._atomic import write_atomically
from torch_bilevel.text.reading import DataError

FORMAT = 3
# safetensors writes several keys in no fixed order; with one, equal models are equal files.
_KEY = "torch_bilevel.text_model"


def _checksum(description: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> str:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        little_endian = array.astype(array.dtype.newbyteorder("<"), copy=False)
        digest.update(f"{name} {array.dtype.name} {list(array.shape)}".encode())
        digest.update(little_endian.tobytes())
    return digest.hexdigest()


def check_destination(path: str | os.PathLike[str]) -> Path:
    """Where a model would go, links followed. Called before training too, to fail early."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise DataError(f"{os.fspath(path)}: a model is one file, and this is a folder or a device")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(folder))
    if not os.access(folder, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(folder))
    return target


def write(
    path: str | os.PathLike[str], description: dict[str, Any], arrays: dict[str, NDArray[Any]]
) -> None:
    check_destination(path)
    description = {"format": FORMAT, **description}
    signed = json.dumps({**description, "sha256": _checksum(description, arrays)})
    content = safetensors.numpy.save(arrays, metadata={_KEY: signed})
    write_atomically(path, content)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    name = os.fspath(path)
    if not Path(path).is_file():
        raise DataError(f"{name}: no such model file")
    try:
        with safetensors.safe_open(name, framework="numpy") as file:
            signed = (file.metadata() or {}).get(_KEY)
            if signed is None:
                raise DataError(f"{name}: a safetensors file, but not a torch_bilevel text model")
            description = json.loads(signed)
            if description["format"] > FORMAT:
                raise DataError(
                    f"{name}: the model has format {description['format']}, and this release "
                    f"reads up to {FORMAT}; upgrade torch_bilevel"
                )
            names = file.keys()
            arrays = {key: file.get_tensor(key) for key in names}
    except DataError:
        raise
    except (safetensors.SafetensorError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"{name}: not a model file, or a damaged one ({error})") from error
    if description.pop("sha256", None) != _checksum(description, arrays):
        raise DataError(f"{name}: the model file is damaged: its checksum does not match")
    return description, arrays
