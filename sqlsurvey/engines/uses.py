"""Find where an expression takes a value as text, compares it, or returns it unchanged."""

from sqlsurvey.engines.trees.nodes import Case, Cast, Node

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
_ORDERINGS = ("<", ">", "<=", ">=", "BETWEEN")
_COMPARISONS = (*_ORDERINGS, "=", "<>", "IS DISTINCT FROM", "IS NOT DISTINCT FROM", "IN", "NOT IN")
EXTREMES = ("greatest", "least")


def _listed(node: Node) -> list[Node]:
    """For `x IN [a, b]`, which parses as a call, x and then the list's items."""
    if node.function not in ("contains", "list_contains") or len(node.arguments) != 2:
        return []
    items, sought = node.arguments
    return [sought, *items.arguments] if items.function == "list_value" else []


def taken_as_text(node: Node) -> list[Node]:
    """The operands that an operation reads as text."""
    name = node.function
    if isinstance(node, Cast):
        return [node.operand] if node.type_name in _TEXT_TYPES else []
    if node.operator in ("slice", "element"):
        return node.operands[:1]
    if name in _TEXT_ONLY and not _listed(node):
        return node.arguments
    return node.arguments[:1] if name in _TEXT_FIRST else []


def compared(node: Node) -> list[Node]:
    """The operands that an operation compares with one another."""
    if node.operator in _COMPARISONS:
        return node.operands
    return node.arguments if node.function in ("nullif", *EXTREMES) else _listed(node)


def compares_order(node: Node) -> bool:
    """True if a comparison asks which operand is the greater, and not only if they are equal."""
    return node.operator in _ORDERINGS or node.function in EXTREMES


def outcomes(node: Node) -> list[Node]:
    """The operands of which an operation returns one, as CASE does. Most operations have none."""
    name = node.function
    if isinstance(node, Case):
        return node.results
    if node.operator == "COALESCE":
        return node.operands
    places = {"if": slice(1, None), "nullif": slice(1), "ifnull": slice(None)}
    places |= dict.fromkeys(EXTREMES, slice(None))
    return node.arguments[places[name]] if name in places else []
