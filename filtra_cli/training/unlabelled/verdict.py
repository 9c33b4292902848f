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


def _sign(changes: np.ndarray, chance: float) -> int:
    """1 for a clear gain and -1 for a clear loss, by a one-sided sign test on the images whose outcome changed."""
    gained, lost = int((changes > 0).sum()), int((changes < 0).sum())
    return int(np.sign(gained - lost)) if bdtr(min(gained, lost), gained + lost, 0.5) < chance else 0


def judge(without: list[bool], pooled: list[bool], enough: int) -> str:
    """A key of `WORDS`, from which images each of the two networks got right."""
    unclear = "level" if len(without) >= enough else "too few"
    return ("worse", unclear, "better")[1 + _sign(np.subtract(pooled, without, dtype=int), _CHANCE)]


def harmed(without: list[bool], pooled: list[bool], labels: np.ndarray) -> dict[int, list[float]]:
    """The recall without the pool and with it, of each class that clearly lost, by Bonferroni's rule."""
    right = np.array([without, pooled], int)
    own = {number: right[:, labels == number] for number in np.unique(labels).tolist()}
    return {n: (100 * own[n].mean(1)).tolist() for n in own if _sign(own[n][1] - own[n][0], _CHANCE / len(own)) < 0}
