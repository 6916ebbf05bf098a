"""Made-up texts whose labels are known to lie in certain words."""

import numpy as np

LETTERS = list("abcdefghijklmnopqrstuvwxyz")
CUES = {"food": "soup", "staff": "waiter", "price": "costly", "view": "terrace"}


def vocabulary(size, seed=0, letters=LETTERS, length=6):
    rng = np.random.default_rng(seed)
    return np.array(["".join(word) for word in rng.choice(letters, (size, length))])


def opinions(rows, seed=0, words=1500, length=12):
    """Every word leans a little one way. Texts, labels, and each label 1's true probability."""
    known, leanings = vocabulary(words), np.random.default_rng(0).normal(0, 0.8, words)
    rng = np.random.default_rng(seed + 1)
    drawn = rng.integers(words, size=(rows, length))
    chances = 1 / (1 + np.exp(-leanings[drawn].sum(axis=1)))
    return list(map(" ".join, known[drawn])), (rng.random(rows) < chances).astype(int), chances


def aspects(rows, seed=0):
    """Texts with any number of ``CUES``, and their lists of labels. ``view`` is rare."""
    rng, filler = np.random.default_rng(seed), vocabulary(200)
    has = rng.random((rows, len(CUES))) < [0.4, 0.3, 0.2, 0.02]
    labels = [sorted(np.array(list(CUES))[row].tolist()) for row in has]
    texts = [
        " ".join(rng.permutation([*rng.choice(filler, 5), *map(CUES.get, row)])) for row in labels
    ]
    return texts, labels


def topical(classes, each, seed=0, share=0.25, length=15):
    """Texts in which a ``share`` of the words are among the 40 of their class, and the classes."""
    rng, known = np.random.default_rng(seed), vocabulary(600 + 40 * classes)
    labels = np.tile(np.arange(classes), each)
    own = 600 + 40 * labels[:, None] + rng.integers(40, size=(len(labels), length))
    drawn = np.where(rng.random(own.shape) < share, own, rng.integers(len(known), size=own.shape))
    return np.array(list(map(" ".join, known[drawn])), object), labels
