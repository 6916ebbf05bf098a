"""The sizes past which input is refused, each far above real use."""

from torch_bilevel.text.reading._errors import DataError

MAX_RECORD_CHARS = 2**26
MAX_COLUMNS = 2**14
MAX_JSON_DEPTH = 100
MAX_UNPACKED_BYTES = 2**32
MAX_GROWTH = 200  # of an archive that unpacks to more than the next
ALWAYS_UNPACKED_BYTES = 2**28
MAX_MEMBERS = 200_000
MAX_FOLDER_DEPTH = 32
MAX_PATH_CHARS = 1024
MAX_FEATURE_INDEX = 2**31 - 2
MAX_CLASSES = 30_000
MAX_LABEL_CHARS = 1000


def record_too_long(place: str) -> DataError:
    return DataError(
        f"{place}: a record is longer than the limit of {MAX_RECORD_CHARS:,} characters"
    )


def unpacked_room(packed_bytes: int) -> int:
    return min(MAX_UNPACKED_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_GROWTH * packed_bytes))


def unpacks_too_far(name: str) -> DataError:
    return DataError(
        f"{name}: unpacks to more than the limit for an archive ({MAX_UNPACKED_BYTES >> 30} GiB, "
        f"or {MAX_GROWTH} times its size); if you trust it, unpack it first"
    )
