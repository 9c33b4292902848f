"""The headings that say what a column holds, so that it needs no flag."""

import re

# Each as `plain` gives it.
NAMES = ("file", "path", "filepath", "image", "imagepath", "img", "picture", "id", "name")
TARGETS = ("label", "labels", "class", "target", "category", "tags", "y")  # of several, the first here counts
SPLITS = ("split", "subset", "set", "partition")
GROUPS = ("group", "patient", "subject", "slide", "scene")
ROW_NUMBERS = ("", "unnamed0", "index")  # as pandas saves them. They may well look like ids


def plain(heading: str) -> str:
    """A heading in lower case, without spaces, punctuation, or an "id", "name" or "number" at its end."""
    letters_and_digits = re.sub(r"[\W_]", "", heading.casefold())
    return re.sub(r"(?<=.)(id|name|number)$", "", letters_and_digits)
