"""The names that a file declares for its bands, and finding a network's channels among them."""

import re
from collections.abc import Sequence

from filtra_cli.errors import NoAnswer
from filtra_cli.text import nfc

# What programs call a channel that nobody has named: "Channel 1", "Channel:0:1", "C2", or Bio-Formats' "c:1/3 - FILE".
_PLACEHOLDER = re.compile(r"(channel|ch|c|band)[\s:_-]*[0-9]+(:[0-9]+)?|c:[0-9]+/[0-9]+.*", re.IGNORECASE)


def cleaned(declared: Sequence[str], bands: int) -> list[str]:
    """A name for each of so many bands. It is empty where the file has none, or only a placeholder."""
    if len(declared) != bands:
        return [""] * bands
    names = [nfc(name).strip() for name in declared]
    return ["" if _PLACEHOLDER.fullmatch(name) else name for name in names]


def folded(names: Sequence[str]) -> list[str]:
    """The names as they are compared, without regard to case."""
    return [name.casefold() for name in names]


def find_bands(wanted: Sequence[str], names: Sequence[str], by_position: list[int], image_name: str) -> list[int]:
    """The band, from 0, that has each wanted name.

    `by_position` has the bands that would be read otherwise. They stand if the file does not name them all.
    """
    keys = folded(names)
    wanted_keys = folded(wanted)
    keys_by_position = [keys[band] for band in by_position]
    if keys_by_position == wanted_keys:
        return by_position
    if all(keys.count(key) == 1 for key in wanted_keys):
        return [keys.index(key) for key in wanted_keys]
    if not all(keys_by_position):
        return by_position
    raise NoAnswer(
        f"{image_name} has the channels {', '.join(filter(None, names))}, but the network was trained on "
        f"{', '.join(wanted)}. If they are the same under other names, give their numbers to `predict` with --bands."
    )
