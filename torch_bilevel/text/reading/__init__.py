"""Files to rows. This knows no model, and imports no numerical library until a file needs one.

Users take the reader from :mod:`torch_bilevel.text`. The other names here serve the rest of the
package, and may change.
"""

from torch_bilevel.text.reading._data import join_cells, split_cells, split_columns
from torch_bilevel.text.reading._errors import (
    DataError,
    DataWarning,
    Tally,
    count_of,
    listing,
    printable,
    quote,
    warn,
)
from torch_bilevel.text.reading._labelling import packed_labels
from torch_bilevel.text.reading._labels import (
    NUMBER,
    LabelCensus,
    canonical_label,
    class_named,
    sorted_labels,
    warn_of_measurements,
)
from torch_bilevel.text.reading._limits import MAX_CLASSES
from torch_bilevel.text.reading._opening import locate
from torch_bilevel.text.reading._options import naming_flags, option
from torch_bilevel.text.reading._reader import Reader, Rows, read
from torch_bilevel.text.reading._registry import formats
from torch_bilevel.text.reading._request import Columns
from torch_bilevel.text.reading._table import word_count

__all__ = [
    "MAX_CLASSES",
    "NUMBER",
    "Columns",
    "DataError",
    "DataWarning",
    "LabelCensus",
    "Reader",
    "Rows",
    "Tally",
    "canonical_label",
    "class_named",
    "count_of",
    "formats",
    "join_cells",
    "listing",
    "locate",
    "naming_flags",
    "option",
    "packed_labels",
    "printable",
    "quote",
    "read",
    "sorted_labels",
    "split_cells",
    "split_columns",
    "warn",
    "warn_of_measurements",
    "word_count",
]
