"""Walk, copy and change DuckDB's parse trees.

Nothing here recurses, since a sum of 200 terms is a tree 600 levels deep.
"""

from collections.abc import Callable, Iterator
from typing import Any

Node = dict[str, Any]


def with_depths(tree: Any) -> Iterator[tuple[Node, int]]:
    """Every expression inside a tree, parents first, with its depth in expressions, from 1."""
    waiting = [(tree, 0)]
    while waiting:
        part, depth = waiting.pop()
        if isinstance(part, dict):
            if "class" in part:
                depth += 1
                yield part, depth
            part = part.values()
        elif not isinstance(part, list):
            continue
        waiting += [(child, depth) for child in reversed(part) if isinstance(child, dict | list)]


def rewritten(tree: Any, change: Callable[[Node], Node | None]) -> Any:
    """A copy of a tree in which each outermost expression that `change` answers for is replaced."""
    top = [tree]
    waiting: list[tuple[Any, Any]] = [(top, 0)]
    while waiting:
        holder, place = waiting.pop()
        part = holder[place]
        if not isinstance(part, dict | list):
            continue
        if isinstance(part, dict) and "class" in part and (changed := change(part)) is not None:
            holder[place] = changed
            continue
        copy = holder[place] = part.copy()
        places = list(copy) if isinstance(copy, dict) else range(len(copy))
        waiting += [(copy, inner) for inner in reversed(places)]
    return top[0]


def overwrite(node: Node, new: Node) -> None:
    """Turn `node` into `new`, wherever it is held. `new` may hold a copy of it, but not itself."""
    new = new | {"alias": node.get("alias", "")}
    node.clear()
    node.update(new)


def reference(*names: str) -> Node:
    return {"class": "COLUMN_REF", "type": "COLUMN_REF", "alias": "", "column_names": list(names)}


def bare_name(node: Node) -> str | None:
    """The name that an expression consists of, if that is all it is."""
    names = node.get("column_names", ())
    return names[0] if len(names) == 1 else None


def function_name(node: Node) -> str:
    return str(node["function_name"]).lower() if node["class"] == "FUNCTION" else ""


def arguments(call: Node) -> list[Node]:
    return [argument["expression"] for argument in call["arguments"]]


def filled(pattern: Node, **values: Node) -> Node:
    """A copy of `pattern`, with each of `values` in place of the column that has its name."""
    bare = {name: value | {"alias": ""} for name, value in values.items()}
    return dict(rewritten(pattern, lambda part: bare.get(bare_name(part) or "")))
