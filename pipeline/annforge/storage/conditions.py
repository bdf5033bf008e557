"""Conditions on attributes, in SQL's spelling. They are parsed into data, and never run as code.

As in SQL, a comparison with a null is neither true nor false.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..settings import unknown
from .attributes import BETWEEN, PRESENT, as_numbers

_COMPARE = {
    "eq": operator.eq,
    "lt": operator.lt,
    "lte": operator.le,
    "gt": operator.gt,
    "gte": operator.ge,
}
_MIRRORED = {"eq": "eq", "lt": "gt", "lte": "gte", "gt": "lt", "gte": "lte"}
_FORMS = "use =, <>, <, <=, >, >=, IN, BETWEEN, LIKE, IS NULL, AND, OR and NOT"
_EXAMPLE = "as in price < 10 AND shop = 'a'"


class _Test(NamedTuple):
    how: str  # one of _COMPARE, "like" or "null"
    attribute: str
    values: tuple[Any, ...] = ()  # it holds if it does for any of them


_Tree: TypeAlias = _Test | tuple[Any, ...]  # or "and", "or" or "not", and then other trees


@dataclass(frozen=True)
class Condition:
    text: str
    tree: _Tree

    @classmethod
    def parse(cls, text: Any) -> Condition:
        import sqlglot  # slow, and most jobs never need it

        if not isinstance(text, str) or not text.strip():
            raise InputError(f"--where cannot be {text!r}; give a condition, {_EXAMPLE}")
        try:
            return cls(text, _tree_of(sqlglot.parse_one(text, into=sqlglot.exp.Condition)))
        except (sqlglot.errors.SqlglotError, RecursionError):
            raise InputError(f"{text!r:.200} is not a condition; write one {_EXAMPLE}") from None

    @property
    def attributes(self) -> list[str]:
        return sorted({test.attribute for test in _tests_in(self.tree)})

    def check(self, types: Mapping[str, str]) -> None:
        for test in _tests_in(self.tree):
            if not types:
                raise InputError(
                    f"the index has no attributes, so {self.text!r} cannot select rows; "
                    f"build it with --attributes {test.attribute}"
                )
            if test.attribute not in types:
                raise unknown("attribute (text goes in single quotes)", test.attribute, types)
            _holds(test, np.array([b""]), types[test.attribute])

    def mask(self, types: Mapping[str, str], read: Callable[[str], Host]) -> Host:
        """Which rows meet it. `read` gives an attribute's encoded values."""
        return _truth(self.tree, types, {name: read(name) for name in self.attributes})[0]


def _tree_of(node: Any) -> _Tree:
    """From sqlglot's nodes, which `key` names."""
    node, key = node.unnest(), node.unnest().key
    if key in ("and", "or"):
        return key, *map(_tree_of, node.flatten())
    if key == "not":
        return key, _tree_of(node.this)
    if node.args.get("negate"):
        return "not", _tree_of(type(node)(this=node.this, expression=node.expression))
    if key == "column":
        return "not", _Test("eq", _name(node), (0,))
    if key == "neq" or key in _COMPARE:
        left, right, how = node.this.unnest(), node.expression.unnest(), key.replace("neq", "eq")
        if left.key != "column":
            left, right, how = right, left, _MIRRORED[how]
        test = _Test(how, _name(left), (_value(right),))
        return ("not", test) if key == "neq" else test
    if key == "between":
        ends = ("gte", "low"), ("lte", "high")
        return "and", *(_Test(how, _name(node.this), (_value(node.args[e]),)) for how, e in ends)
    if key == "in" and node.expressions:
        return _Test("eq", _name(node.this), tuple(map(_value, node.expressions)))
    if key == "in" and node.args.get("field"):  # 'x' IN tags
        return _Test("eq", _name(node.args["field"]), (_value(node.this),))
    if key == "is" and node.expression.key == "null":
        return _Test("null", _name(node.this))
    if key in ("like", "arraycontains"):
        return _Test(
            key.replace("arraycontains", "eq"), _name(node.this), (_value(node.expression),)
        )
    raise InputError(f"annforge cannot test {node.sql()!r:.200}; {_FORMS}")


def _name(node: Any) -> str:
    if node.key != "column":
        raise InputError(f"{node.sql()!r:.200} is not an attribute; compare one with a value")
    return ".".join(part.name for part in node.parts)


def _value(node: Any) -> Any:
    if node.key == "cast" and node.this.is_string:  # DATE '2024-01-31'
        return node.this.this
    if node.key == "boolean" or node.is_string:
        return node.this
    if node.is_number:
        return int(node.to_py()) if node.is_int else float(node.to_py())
    hint = "use IS NULL" if node.key == "null" else "give a number, or text in single quotes"
    raise InputError(f"{node.sql()!r:.200} is not a value; {hint}")


def _tests_in(tree: _Tree) -> Iterator[_Test]:
    if isinstance(tree, _Test):
        yield tree
    else:
        yield from (test for each in tree[1:] for test in _tests_in(each))


def _truth(tree: _Tree, types: Mapping[str, str], columns: dict[str, Host]) -> tuple[Host, Host]:
    """The rows for which it is true, and those for which it is false."""
    if isinstance(tree, _Test):
        values = columns[tree.attribute]
        holds, known = _holds(tree, values, types[tree.attribute]), values != b""
        return (holds, ~holds) if tree.how == "null" else (holds & known, ~holds & known)
    true, false = zip(*(_truth(each, types, columns) for each in tree[1:]), strict=True)
    if tree[0] == "not":
        return false[0], true[0]
    joins = (np.logical_and, np.logical_or)[:: 1 if tree[0] == "and" else -1]
    return reduce(joins[0], true), reduce(joins[1], false)


def _holds(test: _Test, values: Host, type_: str) -> Host:
    if test.how == "null":
        return values == b""
    wanted = [_comparable(test, each, type_) for each in test.values]
    if type_ == "strings":
        found = (np.strings.find(values, BETWEEN + each[1:] + BETWEEN) >= 0 for each in wanted)
        return reduce(np.logical_or, found)
    if test.how == "like":
        distinct, places = np.unique(values, return_inverse=True)
        texts = (each[1:].decode() for each in distinct.tolist())
        return np.array([_is_like(text, test.values[0]) for text in texts], bool)[places]
    values = values if type_ == "string" else as_numbers(values, type_)
    with np.errstate(invalid="ignore"):
        return np.isin(values, wanted) if len(wanted) > 1 else _COMPARE[test.how](values, wanted[0])


def _is_like(text: str, pattern: str) -> bool:
    """Each part between two % takes its first match, so no pattern is slow."""
    *parts, last = (".".join(map(re.escape, each.split("_"))) for each in pattern.split("%"))
    first, *middle = parts or [""]
    expression = first + "".join(f"(?>.*?{each})" for each in middle) + ".*" * bool(parts) + last
    return bool(re.fullmatch(expression, text, re.DOTALL))


def _comparable(test: _Test, value: Any, type_: str) -> Any:
    is_text = type_ in ("string", "strings", "time")
    if (type_ == "strings" and test.how != "eq") or (test.how == "like" and type_ != "string"):
        raise InputError(f"{test.attribute} holds {type_} values; compare it with = or IN")
    if is_text != isinstance(value, str):
        remedy = "put it in single quotes" if is_text else "give a number, with no quotes"
        raise InputError(f"{test.attribute} holds {type_} values, unlike {value!r}; {remedy}")
    if type_ != "time":
        return PRESENT + value.encode(errors="replace") if is_text else value
    try:
        time = datetime.fromisoformat(value)
    except ValueError:
        raise InputError(f"{value!r} is not a time; write it as '2024-01-31 12:00'") from None
    since = time.replace(tzinfo=time.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return since // timedelta(microseconds=1)
