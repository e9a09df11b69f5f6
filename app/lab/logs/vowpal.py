"""Vowpal Wabbit's contextual bandit logs: its text format, plain or with a line for each action, and DSJSON.

A namespace becomes an object, so `|user seg=s1` has the features of {"user": {"seg": "s1"}}.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import islice
from typing import Any, NamedTuple

import msgspec

from app.lab.logs.fingerprints import Fingerprints
from app.lab.logs.layouts import Layout, Roles, invalid
from app.lab.reading import ReadOptions, Source
from app.lab.reading.common import find_name, misused, unreadable
from app.lab.reading.files import choose_encoding, open_text
from app.service.records import Record, refusal
from app.store.log.contents import digest_of
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.limits import MAX_NAME_LENGTH, MAX_NESTING

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LABEL = re.compile(rf"([^\s:|]+):({_NUMBER}):({_NUMBER})", re.ASCII)
_STARTS_TEXT = re.compile(
    rf"^[ \t]*(?:\d+ +)*(?:\d+:{_NUMBER}:{_NUMBER}(?: [^|\n,;]*)?|(?:ccb |slates )?shared +'?[^\s|]*[ ]*)\|",
    re.M | re.ASCII,
)
_STARTS_DSJSON = re.compile(r'\{.*"(?:_label_cost|_label_probability|_labelIndex|_multi)"\s*:')


class _Example(NamedTuple):
    labels: list[str]
    tag: str | None
    features: dict[str, Any]


def open_vowpal(source: Source, roles: Roles, options: ReadOptions) -> Layout | None:
    """None for any other kind of file."""
    with source.parts[0].path.open("rb") as file:
        head = file.read(1 << 16)
    start = head.replace(b"\0", b"").decode(errors="ignore").lstrip("\ufeff \t\r\n").replace("\r", "\n")
    first = start.partition("\n")[0]
    is_json = (
        first.startswith("{")
        and "gmcp_format" not in first[:40]
        and any(_STARTS_DSJSON.match(line) for line in start.split("\n")[:20])
    )
    if not is_json and not (
        "|" in first and (_STARTS_TEXT.match(start) or (roles.arm is None and _STARTS_TEXT.search(start)))
    ):
        return None
    if is_json and roles.arm is not None:
        return None
    for flag in ("arm", "reward", "probability", "trials"):
        if getattr(roles, flag) is not None:
            raise misused(f"--{flag}: a Vowpal Wabbit log says that itself; leave the option out")
    if roles.unit is not None:
        raise misused("--unit: a Vowpal Wabbit log has no columns; leave the option out, or give a table")
    return VowpalLayout(source, roles, options, is_json)


class VowpalLayout(Layout):
    kind = "vw"

    def __init__(self, source: Source, roles: Roles, options: ReadOptions, is_json: bool) -> None:
        self._source, self._is_json, self._ignored = source, is_json, set[str]()
        self._mode: Any = "random" if roles.randomised else "observed"
        self._encodings = [choose_encoding(part.path, options.encoding)[0] for part in source.parts]
        self._in_blocks = not is_json and self._has_blocks()
        self._skipped, names, self.row_count = Counter[str](), set[str](), 0
        for _, record in self.records():
            self.row_count += 1
            names.update(record.covariates if roles.ignore else ())
        if not self.row_count:
            raise unreadable(
                "no example has a label of action:cost:probability; give a contextual bandit log"
            )
        self._ignored = {find_name(name, sorted(names), "namespace or feature") for name in roles.ignore}
        self.options = {"open_arms": True, "arms": []} if is_json or self._in_blocks else {}
        self.flags = [
            *["--randomised"] * roles.randomised,
            *(f"--ignore {name}" for name in sorted(self._ignored)),
        ]
        self.notes = ["the file is a Vowpal Wabbit log: each reward is its cost with the sign changed"]
        self.notes += [f"skipped {what}: {count:,}" for what, count in self._skipped.items()]

    def records(self, fingerprints: Fingerprints | None = None) -> Iterator[tuple[int, Record]]:
        self._skipped.clear()
        found = self._events() if self._is_json else self._examples()
        while batch := list(islice(found, 200)):
            if fingerprints:
                fingerprints.add(
                    *zip(*((n, _hashed(f), _hashed(f | {"reward": None})) for n, f in batch), strict=True)
                )
            for line, fields in batch:
                for name in self._ignored:
                    fields["covariates"].pop(name, None)
                try:
                    yield line, msgspec.convert(fields | {"mode": self._mode}, Record)
                except (msgspec.ValidationError, UnicodeError) as error:
                    raise invalid(refusal(error).message, line) from None

    def _lines(self) -> Iterator[tuple[int, str]]:
        """A blank line ends each file."""
        number = 0
        for part, encoding in zip(self._source.parts, self._encodings, strict=True):
            with open_text(part.path, encoding) as text:
                for line in text:
                    number += 1
                    yield number, line.lstrip("\ufeff").strip().removesuffix("\x1a")
            yield number, ""

    def _has_blocks(self) -> bool:
        """In the plain format every line has a label, and actions count from 1."""
        heads = [line.partition("|")[0].split() if line else None for _, line in islice(self._lines(), 2_000)]
        if any(head and head[0].startswith(("shared", "0:")) for head in heads):
            return True
        labelled = [None if head is None else any(map(_LABEL.fullmatch, head)) for head in heads]
        text = "".join(" " if mark is None else "L" if mark else "u" for mark in labelled)
        return "u" in text and all(block.count("L") <= 1 for block in text.split())

    def _examples(self) -> Iterator[tuple[int, dict[str, Any]]]:
        block: list[tuple[int, _Example]] = []
        for number, line in self._lines():
            if line:
                block.append((number, _parse(line, number)))
            if block and not (line and self._in_blocks):
                if fields := _of_block(block) if self._in_blocks else _of_line(*block[0]):
                    yield block[0][0], fields
                else:
                    self._skipped["examples without a label"] += 1
                block = []

    def _events(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for number, line in self._lines():
            if not line:
                continue
            try:
                event = msgspec.json.decode(line)
                if "c" not in event and {"RewardValue", "_tag", "o"} & event.keys():
                    self._skipped["lines that are no decision"] += 1
                elif event.get("_skipLearn"):
                    self._skipped["events marked _skipLearn"] += 1
                elif "_outcomes" in event or "_slots" in event["c"]:
                    raise invalid(
                        "has several slots (CCB or slates), which cannot be read; "
                        "give a log of single actions",
                        number,
                    )
                else:
                    yield number, _of_event(event)
            except InvalidInputError:
                raise
            except (msgspec.DecodeError, RecursionError):
                raise invalid("is not valid JSON; write one whole event on each line", number) from None
            except (KeyError, IndexError, TypeError, AttributeError, ValueError, ArithmeticError):
                cause = (
                    "is no DSJSON event: it needs c with _multi, a and p or the _label fields; "
                    "correct or remove it"
                )
                raise invalid(cause, number) from None


def _hashed(fields: dict[str, Any]) -> dict[str, Any]:
    """In the form that stored fingerprints were made from, which had the weight in the probability."""
    if weight := fields.get("weight"):
        fields = {k: v for k, v in fields.items() if k != "weight"} | {
            "probability": fields["probability"] / weight
        }
    return {"": fields}


def _parse(line: str, number: int) -> _Example:
    head, bar, body = line.partition("|")
    labels, tag = head.split(), None
    if not bar and not (labels[0] == "shared" or _LABEL.fullmatch(labels[0])):
        raise invalid(
            f"{quoted(line)} has no '|'; write each example as action:cost:probability | features", number
        )
    if labels and labels[0] in ("ccb", "slates"):
        raise invalid(
            "has several slots (CCB or slates), which cannot be read; give a log of single actions", number
        )
    # A tag starts with a quote, or touches the bar.
    if labels and (
        labels[-1][0] == "'"
        or (bar and not head[-1].isspace() and labels[-1] != "shared" and not _LABEL.fullmatch(labels[-1]))
    ):
        tag = labels.pop().removeprefix("'")
    features: dict[str, Any] = {}
    for section in body.split("|") if bar else ():
        tokens = section.split()
        name, _, scale = tokens.pop(0).partition(":") if section[:1].strip() else ("", "", "")
        if not isinstance(space := features.setdefault(name, {}) if name else features, dict):
            space = features.setdefault(name + "|", {})
        _add_features(space, tokens, _float(scale, number) if scale else 1.0, number)
    return _Example(labels, tag, {name: value for name, value in features.items() if value != {}})


def _add_features(space: dict[str, Any], tokens: Sequence[str], scale: float, number: int) -> None:
    for position, token in enumerate(tokens):
        name, colon, text = token.partition(":")
        value = 1.0
        if colon and re.fullmatch(_NUMBER, text, re.ASCII):
            value = _float(text, number)
        elif colon:
            name = f"{name}={text}"
        name = name or str(position)
        # A repeated feature adds up, as it does in Vowpal Wabbit.
        before = space.get(name, 0)
        space[name if isinstance(before, int | float) else name + ":"] = value * scale + (
            before if isinstance(before, int | float) else 0
        )


def _float(text: str, number: int) -> float:
    if not re.fullmatch(_NUMBER, text, re.ASCII) or not math.isfinite(value := float(text)):
        raise invalid(f"{quoted(text)} is not a finite number; correct it", number)
    return value


def _label(labels: Sequence[str], number: int) -> tuple[str, dict[str, float]] | None:
    if not (given := [label for label in labels if ":" in label]):
        return None
    if len(given) > 1 or not (label := _LABEL.fullmatch(given[0])):
        raise invalid(
            f"{quoted(' '.join(given))} is not one label of action:cost:probability; correct it", number
        )
    return label[1], {"reward": 0.0 - _float(label[2], number), "probability": _float(label[3], number)}


def _of_line(number: int, example: _Example) -> dict[str, Any] | None:
    """Actions that stand beside the label are the only others that were allowed."""
    if (label := _label(example.labels, number)) is None:
        return None
    allowed = list(dict.fromkeys(each.partition(":")[0] for each in example.labels))
    return {
        "arm": label[0],
        **label[1],
        "covariates": example.features,
        "eligible_arms": allowed if allowed[1:] else None,
    }


def _of_block(block: list[tuple[int, _Example]]) -> dict[str, Any] | None:
    shared = block[0][1].features if (has_shared := block[0][1].labels[:1] == ["shared"]) else {}
    actions = block[has_shared:]
    labelled = [
        (k, label) for k, (number, action) in enumerate(actions) if (label := _label(action.labels, number))
    ]
    if len(labelled) > 1 or any(action.labels[:1] == ["shared"] for _, action in actions):
        raise invalid("starts a block with several decisions in it; put a blank line after each", block[0][0])
    if not labelled:
        return None
    arms, [(chosen, (_, outcome))] = _arms([(action.tag, action.features) for _, action in actions]), labelled
    return {"arm": arms[chosen]["name"], **outcome, "covariates": shared, "arms": arms}


def _of_event(event: dict[str, Any]) -> dict[str, Any]:
    actions = event["c"]["_multi"]
    arms = _arms([(_tag_of(action), _json_features(action)) for action in actions])
    ranked = [int(k) - 1 for k in event.get("a") or range(1, len(arms) + 1)]
    chosen = event["_labelIndex"] if "_labelIndex" in event else event["a"][0] - 1
    if min(*ranked, chosen) < 0:
        raise IndexError
    chance = event["_label_probability"] if "_label_probability" in event else event["p"][0]
    cost, time = event.get("_label_cost"), event.get("Timestamp")
    return {
        "decision_id": event.get("EventId") or None,
        "time": time and datetime.fromisoformat(time),
        "arm": arms[chosen]["name"],
        "reward": None if cost is None else 0.0 - cost,
        "probability": chance,
        "covariates": _json_features(event["c"]),
        "arms": [arms[k] for k in sorted({*ranked, chosen})],
        # Of events like this one, the share `pdrop` was never logged.
        **({"weight": 1 / (1 - event["pdrop"])} if event.get("pdrop") else {}),
    }


def _tag_of(action: dict[str, Any]) -> str | None:
    """Personalizer also keeps an action's id in the namespace i."""
    tag = action.get("_tag") or (action["i"].get("id") if isinstance(action.get("i"), dict) else None)
    return None if tag is None else str(tag)


def _json_features(members: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    """A name that starts with an underscore is no feature; an array of objects is a list of namespaces."""
    features: dict[str, Any] = {}
    for name, value in members.items():
        if name == "_text" and isinstance(value, str):
            features |= dict.fromkeys(value.split(), 1)
        elif name.startswith("_") or value is None:
            continue
        elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
            merged = {key: member for item in value if isinstance(item, dict) for key, member in item.items()}
            features[name] = _json_features(merged, depth + 1)
        else:
            features[name] = (
                _json_features(value, depth + 1) if isinstance(value, dict) and depth < MAX_NESTING else value
            )
    return features


def _arms(actions: Sequence[tuple[str | None, dict[str, Any]]]) -> list[dict[str, Any]]:
    """An action without a tag is named by its features, which are all that Vowpal Wabbit knows of it."""
    arms, seen = [], Counter[str]()
    # A tag that all share is the event's.
    tagged = len(actions) == 1 or len({tag for tag, _ in actions}) > 1
    for place, (tag, features) in enumerate(actions, 1):
        name = (tagged and tag) or " ".join(_spelt(features)) or str(place)
        if len(name) > MAX_NAME_LENGTH - 10:
            name = f"{name[:100]}… {digest_of(name.encode(errors='replace'))}"
        seen[name] += 1
        arms.append(
            {"name": name if seen[name] == 1 else f"{name} #{seen[name]}", "features": features or None}
        )
    return arms


def _spelt(features: dict[str, Any]) -> Iterator[str]:
    for name, value in features.items():
        if isinstance(value, dict):
            yield from _spelt(value)
        else:
            yield f"{name}={value}" if isinstance(value, str) else name if value == 1 else f"{name}:{value}"
