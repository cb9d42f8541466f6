"""Find where an expression takes a value as text, compares it, or hands it on unchanged."""

from sqlsurvey.engines.trees import Node, arguments, function_name

_TEXT_TYPES = frozenset({"varchar", "text", "string", "char", "bpchar", "nvarchar"})
_TEXT_FIRST = frozenset(
    {"array_extract", "array_slice", "ascii", "char_length", "character_length", "lcase", "left"}
    | {"len", "length", "lower", "lpad", "md5", "regexp_extract", "regexp_extract_all", "repeat"}
    | {"reverse", "right", "rpad", "sha1", "sha256", "split_part", "strlen", "substr", "substring"}
    | {"ucase", "unicode", "upper"}
)
"""Functions whose first argument is text."""
_TEXT_ONLY = frozenset(
    {"!~~", "!~~*", "^@", "||", "~~", "~~*", "~~~", "concat", "concat_ws", "contains", "ends_with"}
    | {"ilike_escape", "instr", "levenshtein", "like_escape", "ltrim", "not_ilike_escape"}
    | {"not_like_escape", "position", "prefix", "regexp_full_match", "regexp_matches"}
    | {"regexp_replace", "regexp_split_to_array", "replace", "rtrim", "split", "starts_with"}
    | {"str_split", "str_split_regex", "string_split", "string_split_regex", "string_to_array"}
    | {"strpos", "strptime", "suffix", "translate", "trim", "try_strptime"}
)
"""Functions whose arguments are all text. `~~` is LIKE."""
EXTREMES = ("greatest", "least")


def _listed(node: Node) -> list[Node]:
    """For `x IN [a, b]`, which parses as a call, x and then the list's items."""
    if function_name(node) not in ("contains", "list_contains") or len(node["arguments"]) != 2:
        return []
    items, sought = arguments(node)
    return [sought, *arguments(items)] if function_name(items) == "list_value" else []


def taken_as_text(node: Node) -> list[Node]:
    """The operands that an operation reads as text."""
    name = function_name(node)
    if node["class"] == "CAST":
        is_text = node["type_expr"].get("type_name", "").lower() in _TEXT_TYPES
        return [node["child"]] if is_text else []
    if node["type"] in ("ARRAY_SLICE", "ARRAY_EXTRACT"):
        return list(node["children"][:1])
    if name in _TEXT_ONLY and not _listed(node):
        return arguments(node)
    return arguments(node)[:1] if name in _TEXT_FIRST else []


def compared(node: Node) -> list[Node]:
    """The operands that an operation compares with one another."""
    if node["class"] == "COMPARISON":
        return [node["left"], node["right"]]
    if node["class"] == "BETWEEN":
        return [node["input"], node["lower"], node["upper"]]
    if node["type"] in ("COMPARE_IN", "COMPARE_NOT_IN"):
        return list(node["children"])
    return arguments(node) if function_name(node) in ("nullif", *EXTREMES) else _listed(node)


def compares_order(node: Node) -> bool:
    """True if a comparison asks which operand is the greater, and not only if they are equal."""
    return "THAN" in node["type"] or node["class"] == "BETWEEN" or function_name(node) in EXTREMES


def outcomes(node: Node) -> list[Node]:
    """The operands of which an operation returns one, as CASE does. Most operations have none."""
    name = function_name(node)
    if node["class"] == "CASE":
        return [*(check["then_expr"] for check in node["case_checks"]), node["else_expr"]]
    if node["type"] == "OPERATOR_COALESCE":
        return list(node["children"])
    places = {"if": slice(1, None), "nullif": slice(1), "ifnull": slice(None)}
    places |= dict.fromkeys(EXTREMES, slice(None))
    return arguments(node)[places[name]] if name in places else []


def literal(node: Node, kind: str = "STRING") -> str | None:
    """The text of a literal of this kind, or None for any other expression."""
    found = node.get("literal", {})
    return str(found["text"]) if found.get("kind") == kind else None


def is_null(node: Node) -> bool:
    return node.get("literal", {}).get("kind") in ("NULL", "NULL_LITERAL")
