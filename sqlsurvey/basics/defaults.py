"""Tell an argument's default from the same word given on purpose."""

from typing import Any


class _Default(str):
    __slots__ = ()


def default(word: str) -> Any:
    """`word` as a default, which another option may replace. It is equal to the word itself."""
    return _Default(word)


def is_default(value: object) -> bool:
    return value is None or isinstance(value, _Default)
