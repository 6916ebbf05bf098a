"""From labelled texts to a model.

Users take ``train`` from :mod:`torch_bilevel.text`. The other names may change.
"""

from torch_bilevel.text.training._files import finish, train
from torch_bilevel.text.training._in_memory import train_on_texts
from torch_bilevel.text.training._job import Job, Labels, checked_settings
from torch_bilevel.text.training._learning import learn, untrained

__all__ = [
    "Job",
    "Labels",
    "checked_settings",
    "finish",
    "learn",
    "train",
    "train_on_texts",
    "untrained",
]
