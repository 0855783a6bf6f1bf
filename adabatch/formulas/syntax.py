"""A formula's text to its tree, whatever the names in it look like."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache

from adabatch._text import column_key, same_name

MAX_CHARACTERS = 1_000_000
#: Of operations within each other. A sum of `n` terms is `n` deep.
MAX_DEPTH = 1000
#: The fewest and the most arguments.
FUNCTIONS = dict.fromkeys(("abs", "sqrt", "log", "exp"), (1, 1)) | dict.fromkeys(("min", "max"), (2, 1000))

_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "≠": "!=", "−": "-", "×": "*", "^": "**"})
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]+`"""
_WORDS = re.compile(r"(?!(?:and|or|not)$)[^\W\d][\w ]*")
# A text of only these nodes and one-word names is never read as a longer name, such as `a-b`.
_BASIC = (
    ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UnaryOp,
    ast.USub, ast.Not, ast.BoolOp, ast.boolop, ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt,
    ast.GtE,
)  # fmt: skip
_FURTHER = (ast.Mod, ast.UAdd, ast.In, ast.NotIn, ast.IfExp, ast.Call, ast.Tuple, ast.List, ast.Set)
_GRAMMAR = f"A formula may hold + - * / ** %, comparisons, and, or, not, in, if, {', '.join(FUNCTIONS)}"
_TOO_LARGE = (
    f"the formula is too large. The limits are {MAX_CHARACTERS:,} characters, {MAX_DEPTH:,} terms in a sum "
    "or a product, and 100 levels of brackets"
)


@lru_cache(maxsize=32)
def parse(text: str, names: tuple[str, ...]) -> ast.expr:
    """A tree that must not be changed. Each `Name` has one of the `names`, or else the word as written.

    Raises:
        ValueError: The text is no formula, or too large.
    """
    if len(text) > MAX_CHARACTERS:
        raise ValueError(_TOO_LARGE)
    try:
        tree = _basic(text, names) or _read(text, names, set(names) - set(shadowed(names)), loose=True)
        _check(tree)
    except (RecursionError, MemoryError):  # How Python's parser says that a text is too deep.
        raise ValueError(_TOO_LARGE) from None
    return tree


def shadowed(names: Collection[str]) -> list[str]:
    """The names that need backticks, as they mean something else: `a-b` beside `a` and `b`, `2` or `or`."""
    odd = [name for name in names if not _WORDS.fullmatch(name)]
    return [name for name in odd if name in ("and", "or", "not") or _basic(name, names)]


def unquoted(text: str) -> str:
    """What stands outside quotes and backticks."""
    return re.sub(_QUOTED, " ", text)


def operands(node: ast.AST) -> list[ast.expr]:
    """The parts whose values a node needs, from left to right, but with the test of an `if` first."""
    parts = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [part for part in parts if isinstance(part, ast.expr)]


def levels(tree: ast.expr) -> Iterator[list[ast.expr]]:
    """The root, its operands, theirs and so on. A long sum is too deep for recursion."""
    level = [tree]
    while level:
        yield level
        level = [part for node in level for part in operands(node)]


def names_in(tree: ast.expr) -> set[str]:
    """But for those of functions."""
    return {node.id for level in levels(tree) for node in level if isinstance(node, ast.Name)}


def equated(tree: ast.expr) -> Iterator[tuple[ast.expr, ast.expr]]:
    """The pairs that `==`, `!=` and `in` set against each other, each in both orders."""
    pairs: list[tuple[ast.expr, ast.expr]] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            for op, left, right in zip(node.ops, operands(node), node.comparators, strict=False):
                if isinstance(op, ast.In | ast.NotIn):
                    pairs += [(left, member) for member in getattr(right, "elts", [right])]
                elif isinstance(op, ast.Eq | ast.NotEq):
                    pairs.append((left, right))
    for left, right in pairs:
        if hasattr(left, "elts") and hasattr(right, "elts"):
            pairs += zip(left.elts, right.elts, strict=False)
        else:
            yield from ((left, right), (right, left))


def _basic(text: str, names: Collection[str]) -> ast.expr | None:
    """The tree, if the text is arithmetic and logic of names that are plain words."""
    words = [name for name in names if _WORDS.fullmatch(name)]
    try:
        tree = _read(text, names, words, loose=False)
    except ValueError:
        return None
    basic = "^" not in unquoted(text) and all(isinstance(node, _BASIC) for node in ast.walk(tree))
    return tree if basic and names_in(tree) <= set(names) else None


def _read(text: str, names: Collection[str], bare: Collection[str], loose: bool) -> ast.expr:
    """Python parses the text with a stand-in for each name.

    Args:
        bare: The names that need no backticks.
        loose: Whether a name may be in another case or spacing.
    """
    stand_ins: dict[str, str] = {}

    def plain(match: re.Match[str]) -> str:
        word = match[0]
        if match["name"]:
            if word not in bare and (keyword.iskeyword(word) or word in FUNCTIONS):
                return word
        elif word[0] == "`" and len(word) > 1:
            word = word[1:-1]
        else:
            return word if word[0] in "'\"" else " " if word.isspace() else word.translate(_SIGNS)
        return f" {stand_ins.setdefault(word, f'_input_{len(stand_ins)}')} "

    pattern = "|".join(map(_whole, sorted(bare, key=lambda name: (-len(name), name)))) or "(?!)"
    source = re.sub(rf"(?P<name>{pattern})|{_QUOTED}|\W", plain, text, flags=re.IGNORECASE if loose else 0)
    try:
        tree = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise ValueError(_TOO_LARGE) from None
        raise ValueError(f"{_short(text)} is not a formula such as wall < 2 * servers{_hint(text)}") from None
    spelt = {unicodedata.normalize("NFKC", name): name for name in names}
    spelt |= {stand_in: word for word, stand_in in stand_ins.items()}
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = spelt.get(node.id, node.id)
            if loose:
                node.id = column_key(node.id) if node in called else same_name(node.id, names) or node.id
    return tree


def _whole(name: str) -> str:
    """A pattern for a name that is no part of a longer word or of a number."""
    before = r"(?<![\w.])" if re.match(r"\w", name) else ""
    return before + re.escape(name) + (r"(?!\w)" if re.match(r"\w", name[-1]) else "")


def _check(tree: ast.expr) -> None:
    for depth, level in enumerate(levels(tree)):
        if depth > MAX_DEPTH:
            raise ValueError(_TOO_LARGE)
        for node in level:
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in FUNCTIONS:
                _check_arguments(node.func.id, node.args, node.keywords)
            elif isinstance(node, ast.Call) or not all(
                isinstance(part, _BASIC + _FURTHER)
                for part in (node, *ast.iter_child_nodes(node))
                if part is node or not isinstance(part, ast.expr)
            ):
                text = ast.unparse(node)
                raise ValueError(f"{_short(text)} is not arithmetic or a comparison{_hint(text)}. {_GRAMMAR}")


def _check_arguments(function: str, arguments: Sequence[ast.expr], keywords: Sequence[ast.keyword]) -> None:
    fewest, most = FUNCTIONS[function]
    if keywords or not fewest <= len(arguments) <= most:
        raise ValueError(f"{function} takes {'one number' if most == 1 else f'{fewest} to {most:,} numbers'}")


def _hint(text: str) -> str:
    if re.search(r"[&|]", unquoted(text)):
        return ". Join conditions with the words and, or"
    return ". Write == to compare" if re.search(r"(?<![=<>!])=(?!=)", unquoted(text)) else ""


def _short(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:200]}…"
