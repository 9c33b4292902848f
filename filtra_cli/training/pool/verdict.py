"""Whether the pool helped, by the validation images alone."""

import numpy as np
from scipy.special import bdtr

_CHANCE = 0.05
WORDS = {
    "better": "The pool helped.",
    "worse": "The pool did harm, so the run keeps the network that learned from the labels alone.",
    "level": "Neither is clearly better, so the run keeps the network that learned from the pool.",
    "too few": "These are too few images to tell, so the run keeps the network that learned from the pool.",
}


def judge(without: list[bool], pooled: list[bool], enough: int) -> str:
    """A key of `WORDS`, by a one-sided sign test on the images that just one of the two networks got right."""
    changes = np.subtract(pooled, without, dtype=int)
    gained, lost = int((changes > 0).sum()), int((changes < 0).sum())
    if gained != lost and bdtr(min(gained, lost), gained + lost, 0.5) < _CHANCE:
        return "better" if gained > lost else "worse"
    return "level" if len(without) >= enough else "too few"
