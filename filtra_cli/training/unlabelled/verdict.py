"""Whether the unlabelled images helped, by the validation images alone.

`right_without` and `right_with` say which validation images were classified rightly by the network that learned
without the unlabelled images, and by the one that learned with them.
"""

import numpy as np
from scipy.special import bdtr

_SIGNIFICANCE = 0.05  # The usual level, for each direction.

EXPLANATIONS = {
    "better": "The unlabelled images helped.",
    "worse": "The unlabelled images did harm, so the run keeps the network that learned from the labels alone.",
    "level": "Neither is clearly better, so the run keeps the network that learned from the unlabelled images.",
    "too few": "These are too few to tell, so the run keeps the network that learned from the unlabelled images.",
}


def _is_clear_gain(before: np.ndarray, after: np.ndarray, significance: float) -> bool:
    """A one-sided sign test on the images whose outcome changed. Both arrays are boolean."""
    gained = int((after & ~before).sum())
    lost = int((before & ~after).sum())
    p_value = bdtr(lost, gained + lost, 0.5)  # The binomial distribution function.
    return bool(p_value < significance)


def judge(right_without: list[bool], right_with: list[bool], enough_images: int) -> str:
    """A key of `EXPLANATIONS`. With fewer than `enough_images`, no clear difference means "too few"."""
    before = np.array(right_without, bool)
    after = np.array(right_with, bool)
    if _is_clear_gain(before, after, _SIGNIFICANCE):
        return "better"
    if _is_clear_gain(after, before, _SIGNIFICANCE):
        return "worse"
    return "level" if len(before) >= enough_images else "too few"


def harmed_classes(right_without: list[bool], right_with: list[bool], labels: np.ndarray) -> dict[int, list[float]]:
    """For each class that clearly lost, its recall in percent without the unlabelled images and with them."""
    classes = np.unique(labels).tolist()
    significance = _SIGNIFICANCE / len(classes)  # Bonferroni's correction.
    harmed = {}
    for class_index in classes:
        before = np.array(right_without, bool)[labels == class_index]
        after = np.array(right_with, bool)[labels == class_index]
        if _is_clear_gain(after, before, significance):
            harmed[class_index] = [100 * float(before.mean()), 100 * float(after.mean())]
    return harmed
