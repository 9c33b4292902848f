"""Reading and writing YAML. Scalars are read as text, and the schema decides what they mean."""

from pathlib import Path
from typing import Any, final

import yaml

from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_CONFIG_BYTES, MAX_CONFIG_NODES

_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}
_NULL_SPELLINGS = ("", "~", "null", "Null", "NULL")
_LINE_ENDINGS = "#\r\n\0"  # a comment, a line break, or what PyYAML puts at the end of the text
_LINE_WIDTH = 120


class _Refused(Exception):
    """Valid YAML that a config may not hold."""

    def __init__(self, reason: str, node: yaml.Node) -> None:
        super().__init__(f"line {node.start_mark.line + 1}: {reason}")


@final
class _TextLoader(yaml.BaseLoader):
    """Gives dicts, lists, strings and `None`. Refuses duplicate keys, tags, and aliases that expand too far."""

    _node_count = 0

    def scan_to_next_token(self) -> None:
        """Also skip tabs at the end of a line, which YAML allows and PyYAML does not."""
        super().scan_to_next_token()
        while self.peek() == "\t":
            blanks = 1
            while self.peek(blanks) in " \t":
                blanks += 1
            if self.peek(blanks) not in _LINE_ENDINGS:
                return
            self.forward(blanks)
            super().scan_to_next_token()

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        self._node_count += 1
        if self._node_count > MAX_CONFIG_NODES:
            raise _Refused(f"the file expands to more than the limit of {MAX_CONFIG_NODES} values.", node)
        if node.tag not in _PLAIN_TAGS:
            raise _Refused(f"the YAML tag {node.tag} is not allowed.", node)
        if isinstance(node, yaml.ScalarNode):
            is_quoted = bool(node.style)
            return None if node.value in _NULL_SPELLINGS and not is_quoted else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.construct_object(item) for item in node.value]
        mapping: dict[str, object] = {}
        for key_node, value_node in node.value:
            key = str(self.construct_object(key_node))
            if key in mapping:
                raise _Refused(f"duplicate key '{key}'. Keep one.", key_node)
            mapping[key] = self.construct_object(value_node)
        return mapping


def parse(document: str | bytes, source: str) -> object:
    """Nested dicts, lists, strings and `None`. `source` is named in errors."""
    try:
        return yaml.load(document, Loader=_TextLoader)
    except _Refused as error:
        raise InputError(f"{source}, {error}") from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply, or refers to itself.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: not valid YAML ({error.problem}).") from error
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not UTF-8 text, or holds control characters. Save it as UTF-8.") from error


def read(path: Path) -> object:
    """A file as `parse` gives it."""
    try:
        with path.open("rb") as file:
            document = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from error
    if len(document) > MAX_CONFIG_BYTES:
        raise InputError(f"The config {path} is larger than the limit of {MAX_CONFIG_BYTES // 1024} KiB.")
    return parse(document, str(path))


@final
class _InlineListDumper(yaml.SafeDumper):
    """Writes a list on one line, as `[1, 3]`."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> yaml.SequenceNode:
        return super().represent_sequence(tag, sequence, flow_style=True)


def dump(tree: dict[str, Any]) -> str:
    return yaml.dump(tree, Dumper=_InlineListDumper, sort_keys=False, allow_unicode=True, width=_LINE_WIDTH)
