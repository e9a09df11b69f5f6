"""Experiments from a YAML file.

YAML guesses a value's type from its looks, which makes `no` false and `1.10` a number. Here the options'
schema says what a value is, and the looks decide only where anything may stand.
"""

import codecs
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import chain
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import yaml
from yaml.reader import ReaderError

from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import field_name

Schema: TypeAlias = Mapping[str, Any]
Path: TypeAlias = tuple[str | int, ...]

MOST_BYTES = 4 << 20
# An alias counts each time that it is used.
_MOST_VALUES, _MOST_NESTED = 1_000_000, 100
_PLAIN, _TAGS = "?", {f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map")}
_NULLS = ("", "~", "null", "Null", "NULL")
_TRUTHS = {"true": True, "false": False}
_SWITCHES = _TRUTHS | {"yes": True, "no": False, "on": True, "off": False}
# Not 007, which is a code.
_NUMBER = re.compile(r"[-+]?(?!0\d)(\d+(_\d+)*(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_MOST_DIGITS = 40


class Declared(NamedTuple):
    name: str
    options: dict[str, Any]
    # By field, as messages name them. The experiment's own is under "".
    lines: dict[str, int]

    def line_of(self, message: str) -> int:
        """That of the field which a refusal begins with."""
        named = [field for field in self.lines if message.startswith((f"{field}:", f"{field}."))]
        return self.lines[max(named, key=len, default="")]


class _Loader(yaml.SafeLoader):
    def resolve(self, kind: type, value: Any, implicit: Any) -> str:
        if kind is yaml.ScalarNode:
            return _PLAIN if implicit[0] else self.DEFAULT_SCALAR_TAG
        return self.DEFAULT_SEQUENCE_TAG if kind is yaml.SequenceNode else self.DEFAULT_MAPPING_TAG


def at_line(line: int, problem: str) -> InvalidInputError:
    return InvalidInputError("invalid_file", f"line {line}: {problem}")


def read(file: BinaryIO) -> list[Declared]:
    found, reader = dict[str, Declared](), _Reader()
    values = 0
    for document in _documents(_text(file)):
        if (values := values + _size(document, {})) > _MOST_VALUES:
            raise _too_large(document)
        if isinstance(document, yaml.ScalarNode) and not document.value:
            continue
        for name, (line, node) in reader.pairs(document, "a mapping from each experiment's name").items():
            if name in found:
                raise at_line(line, f"{quoted(name)} is there twice; join the two")
            reader.lines = {"": line}
            if not isinstance(node, yaml.MappingNode):
                raise at_line(line, f"{quoted(name)} is taken for an experiment; indent its options under it")
            found[name] = Declared(name, reader.value(node, _schema(), ()), reader.lines)
    if not found:
        raise InvalidInputError(
            "invalid_file", "the file names no experiment; write one like `ads: {arms: [a, b]}`"
        )
    return list(found.values())


def _text(file: BinaryIO) -> str:
    if len(body := file.read(MOST_BYTES + 1)) > MOST_BYTES:
        raise InvalidInputError("invalid_file", f"the file is over {MOST_BYTES >> 20} MiB; split it")
    is_wide = body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return body.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise at_line(body.count(b"\n", 0, error.start) + 1, "is not UTF-8; save the file as that") from None


def _documents(text: str) -> list[yaml.Node]:
    try:
        return list(yaml.compose_all(text, _Loader))
    except ReaderError as error:
        raise at_line(
            text.count("\n", 0, error.position) + 1, "has a control character; take it out"
        ) from None
    except yaml.MarkedYAMLError as error:
        assert error.problem_mark
        problem = "has a tab; use spaces" if "\\t" in str(error.problem) else f"is not YAML: {error.problem}"
        begun = error.context_mark and error.context_mark.line != error.problem_mark.line
        where = (
            f", {error.context} from line {error.context_mark.line + 1}"
            if begun and error.context_mark
            else ""
        )
        raise at_line(error.problem_mark.line + 1, problem + where) from None
    except (RecursionError, ValueError, OverflowError):
        raise InvalidInputError(
            "invalid_file", "the file is nested too deep, or has a wrong escape"
        ) from None


def _size(node: yaml.Node, sizes: dict[yaml.Node, int], depth: int = 0) -> int:
    """How many values it makes, without making them."""
    if isinstance(node, yaml.ScalarNode):
        return 1
    if depth > _MOST_NESTED:
        raise _too_large(node)
    if node not in sizes:
        parts = node.value if isinstance(node, yaml.SequenceNode) else chain.from_iterable(node.value)
        sizes[node] = 1 + sum(_size(part, sizes, depth + 1) for part in parts)
        if sizes[node] > _MOST_VALUES:
            raise _too_large(node)
    return sizes[node]


def _too_large(node: yaml.Node) -> InvalidInputError:
    return at_line(_line(node), f"makes over {_MOST_VALUES:,} values, or nests over {_MOST_NESTED} deep")


class _Reader:
    def __init__(self) -> None:
        self.lines: dict[str, int] = {}

    def value(self, node: yaml.Node, schema: Schema, path: Path) -> Any:
        self._check(node, len(path))
        forms = list(_forms(schema))
        if isinstance(node, yaml.ScalarNode):
            return _scalar(node.value, forms) if node.tag == _PLAIN else _joined(node.value)
        if isinstance(node, yaml.SequenceNode):
            of_items: Schema = next((form["items"] for form in forms if "items" in form), {})
            return [self._part(item, _line(item), of_items, (*path, k)) for k, item in enumerate(node.value)]
        form = next((form for form in forms if form.get("type") == "object"), {})
        named, other = form.get("properties", {}), form.get("additionalProperties")
        return {
            key: self._part(
                item, line, named.get(key, other if isinstance(other, dict) else {}), (*path, key)
            )
            for key, (line, item) in self.pairs(node, "a mapping").items()
        }

    def pairs(self, node: yaml.Node, wanted: str, depth: int = 0) -> dict[str, tuple[int, yaml.Node]]:
        """By key, its line and its value. `<<` brings those of other mappings."""
        self._check(node, depth)
        if not isinstance(node, yaml.MappingNode):
            raise at_line(_line(node), f"should be {wanted}")
        own, merged = dict[str, tuple[int, yaml.Node]](), dict[str, tuple[int, yaml.Node]]()
        for key, item in node.value:
            self._check(key, depth)
            if not isinstance(key, yaml.ScalarNode):
                raise at_line(_line(key), "a name must be plain text; put it in quotes")
            if (key.tag, key.value) == (_PLAIN, "<<"):
                for other in item.value if isinstance(item, yaml.SequenceNode) else [item]:
                    merged = self.pairs(other, "a mapping to merge", depth + 1) | merged
            elif (name := _joined(key.value)) in own:
                raise at_line(_line(key), f"{quoted(name)} is on line {own[name][0]} too; leave one out")
            else:
                own[name] = _line(key), item
        return merged | own

    def _part(self, node: yaml.Node, line: int, schema: Schema, path: Path) -> Any:
        self.lines[field_name(path)] = line
        return self.value(node, schema, path)

    def _check(self, node: yaml.Node, depth: int) -> None:
        if depth > _MOST_NESTED:
            raise _too_large(node)
        if node.tag != _PLAIN and node.tag not in _TAGS:
            raise at_line(
                _line(node), f"has the tag {quoted(node.tag)}; leave it out, or put the text in quotes"
            )


def _line(node: yaml.Node) -> int:
    return int(node.start_mark.line) + 1


@cache
def _schema() -> Schema:
    return Spec.model_json_schema()


def _forms(schema: Schema) -> Iterator[Schema]:
    if "$ref" in schema:
        yield from _forms(_schema()["$defs"][schema["$ref"].rpartition("/")[2]])
    elif "anyOf" in schema:
        yield from (form for each in schema["anyOf"] for form in _forms(each))
    else:
        yield schema


def _scalar(text: str, forms: list[Schema]) -> Any:
    types = {form.get("type") for form in forms}
    if not text or (text in _NULLS and types & {"null", None}):
        return None
    if "string" in types:
        return text
    if (truth := (_SWITCHES if "boolean" in types else _TRUTHS).get(text.lower())) is not None:
        return truth
    if len(text) > _MOST_DIGITS or not _NUMBER.fullmatch(text):
        return text
    with suppress(ValueError):
        return int(text)
    number = float(text)
    return int(number) if "integer" in types and number.is_integer() else number


def _joined(text: str) -> str:
    """JSON writes an emoji as two escapes."""
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")
