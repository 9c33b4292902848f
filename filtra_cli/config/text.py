"""Reading YAML as people save it. Scalars stay text here; the schema decides what they mean."""

from pathlib import Path

import yaml

from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_CONFIG_BYTES, MAX_CONFIG_NODES
from filtra_cli.text import decode

_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from error
    if len(data) > MAX_CONFIG_BYTES:
        raise InputError(f"The config {path} is larger than the limit of {MAX_CONFIG_BYTES // 1024} KiB.")
    try:
        return decode(data)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not UTF-8 or UTF-16 text. Save the file as UTF-8.") from error


def parse(text: str, source: str) -> object:
    """Nested dicts, lists, strings and `None`. Duplicate keys and tags are refused, and aliases bounded."""
    budget = MAX_CONFIG_NODES

    def convert(node: yaml.Node) -> object:
        nonlocal budget
        budget -= 1
        where = f"{source}, line {node.start_mark.line + 1}"
        if budget < 0:
            raise InputError(f"{source} expands to more than the limit of {MAX_CONFIG_NODES} values.")
        if node.tag not in _PLAIN_TAGS:
            raise InputError(f"{where}: the YAML tag {node.tag} is not allowed.")
        if isinstance(node, yaml.ScalarNode):
            return None if not node.style and node.value in ("", "~", "null", "Null", "NULL") else node.value
        if isinstance(node, yaml.SequenceNode):
            return [convert(item) for item in node.value]
        mapping: dict[str, object] = {}
        for key, value in node.value:
            name = str(convert(key))
            if name in mapping:
                raise InputError(f"{source}, line {key.start_mark.line + 1}: duplicate key '{name}'. Keep one.")
            mapping[name] = convert(value)
        return mapping

    # YAML allows a tab after a value, but PyYAML does not.
    text = "\n".join(line.rstrip() for line in text.splitlines())
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
        return None if root is None else convert(root)
    except RecursionError:
        raise InputError(f"{source} is nested too deeply, or refers to itself.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: not valid YAML ({error.problem}).") from error
    except yaml.YAMLError as error:
        raise InputError(f"{source} holds characters that YAML does not allow.") from error
