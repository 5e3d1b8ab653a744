"""A parser for R-style formulas. It builds a tree of plain data and never evaluates the text."""

import re
from dataclasses import dataclass
from typing import NoReturn

from bayessel.errors import InputError

MAX_LENGTH = 20_000
MAX_NESTING = 50
MAX_TERMS = 2_000

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>(?:[^\W\d]|\.)[\w.]*)|`(?P<quoted>[^`]+)`"""
    r"""|'(?P<text>[^']*)'|"(?P<text2>[^"]*)"|(?P<symbol>\*\*|==|!=|<=|>=|[-+*/^:~(),=<>]))"""
)
_BINDING = {"==": 1, "!=": 1, "<": 1, ">": 1, "<=": 1, ">=": 1, "+": 2, "-": 2, "*": 3, "/": 3, ":": 4, "^": 6}
_UNARY = 5


@dataclass(frozen=True)
class Node:
    """One piece of a formula: a name, number, text, call, operator, run of + and -, or bracket."""

    kind: str
    value: str
    arguments: tuple["Node", ...] = ()
    options: tuple[tuple[str, "Node"], ...] = ()

    def __str__(self) -> str:
        parts = [str(argument) for argument in self.arguments]
        match self.kind:
            case "text":
                return repr(self.value) if "\\" not in self.value else f'"{self.value}"'
            case "name":
                return self.value if re.fullmatch(r"(?:[^\W\d]|\.)[\w.]*", self.value) else f"`{self.value}`"
            case "call" | "bracket":
                return f"{self.value}({', '.join(parts + [f'{key}={value}' for key, value in self.options])})"
            case "sum":
                return parts[0] + "".join(f" {sign} {part}" for sign, part in zip(self.value, parts[1:], strict=True))
            case "operator":
                return self.value + parts[0] if len(parts) == 1 else self.value.join(parts)
        return self.value

    def names(self) -> list[str]:
        """The columns that this piece reads."""
        if self.kind == "name":
            return [self.value]
        inner = [*self.arguments, *(value for key, value in self.options if key == "by")]
        return [name for node in inner for name in node.names()]


@dataclass(frozen=True)
class Formula:
    """A response, an intercept or none, and terms, each the product of its variables."""

    text: str
    response: Node | None
    intercept: bool
    terms: tuple[tuple[Node, ...], ...]
    #: What stands inside each `offset()`. These are added to the predictor with no coefficient.
    offsets: tuple[Node, ...] = ()

    def names(self) -> list[str]:
        """The columns that the right-hand side reads."""
        nodes = [*(node for term in self.terms for node in term), *self.offsets]
        return list(dict.fromkeys(name for node in nodes for name in node.names()))


class _Parser:
    def __init__(self, text: str, role: str) -> None:
        self.text, self.role = text, role
        self.tokens: list[tuple[str, str, int]] = []
        at, end = 0, len(text.rstrip())
        while at < end:
            found = _TOKEN.match(text, at)
            if found is None or found.lastgroup is None:
                self.fail("this cannot be read (put unusual column names in `backquotes`)", at)
            kind = {"quoted": "name", "text2": "text"}.get(found.lastgroup, found.lastgroup)
            value = found[found.lastgroup]
            self.tokens.append((kind, "^" if (kind, value) == ("symbol", "**") else value, at))
            at = found.end()
        self.tokens.append(("end", "", end))
        self.at = 0

    def fail(self, problem: str, at: int | None = None) -> NoReturn:
        at = self.tokens[self.at][2] if at is None else at
        place = repr(self.text[at : at + 30].strip()) if self.text[at:].strip() else "the end"
        raise InputError(f"{self.role}: in the formula, at {place}: {problem}.")

    def symbol(self, ahead: int = 0) -> str:
        kind, value, _ = self.tokens[min(self.at + ahead, len(self.tokens) - 1)]
        return value if kind == "symbol" else ""

    def take(self, symbol: str) -> bool:
        found = self.symbol() == symbol
        self.at += found
        return found

    def expression(self, binding: int = 0, depth: int = 0) -> Node:
        left = self.operand(depth)
        while _BINDING.get(operator := self.symbol(), 0) > binding:
            depth += 1
            if operator in "+-":
                # Kept flat, so that a long sum of terms is not a deep tree.
                signs, parts = "", [left]
                while (sign := self.symbol()) in ("+", "-"):
                    self.at += 1
                    signs += sign
                    parts.append(self.expression(_BINDING["+"], depth))
                left = Node("sum", signs, tuple(parts))
            else:
                self.at += 1
                right = self.expression(_BINDING[operator] - (operator == "^"), depth)
                left = Node("operator", operator, (left, right))
        return left

    def operand(self, depth: int) -> Node:
        if depth > MAX_NESTING:
            self.fail(f"it nests more than {MAX_NESTING} deep; compute the column beforehand")
        kind, value, _ = self.tokens[self.at]
        if self.take("-") or self.take("+"):
            return Node("operator", value, (self.expression(_UNARY, depth + 1),))
        if self.take("("):
            inner = self.expression(0, depth + 1)
            if not self.take(")"):
                self.fail("a closing bracket is missing")
            return Node("bracket", "", (inner,))
        if kind in ("symbol", "end"):
            self.fail("a column name or a term is missing")
        self.at += 1
        return self.call(value, depth + 1) if kind == "name" and self.take("(") else Node(kind, value)

    def call(self, function: str, depth: int) -> Node:
        arguments: list[Node] = []
        options: dict[str, Node] = {}
        while not self.take(")"):
            if (arguments or options) and not self.take(","):
                self.fail("a comma or a closing bracket is missing")
            kind, key, _ = self.tokens[self.at]
            if kind == "name" and self.symbol(1) == "=":
                if key in options:
                    self.fail(f"{key}= is given twice")
                self.at += 2
                options[key] = self.expression(0, depth)
            else:
                arguments.append(self.expression(0, depth))
        return Node("call", function, tuple(arguments), tuple(options.items()))

    def finish(self) -> None:
        if self.tokens[self.at][0] != "end":
            self.fail("an operator such as + is missing, or there is a bracket too many")


type _Terms = dict[frozenset[Node], tuple[Node, ...]]


class _Expansion:
    """Wilkinson and Rogers' (1973) algebra of terms."""

    def __init__(self, role: str) -> None:
        self.role = role
        self.intercept = True
        #: Each variable's place in the text, which is its place within an interaction.
        self.order: dict[Node, int] = {}

    def product(self, left: _Terms, right: _Terms) -> _Terms:
        if len(left) * len(right) > MAX_TERMS:
            raise InputError(f"{self.role}: the formula expands to over {MAX_TERMS} terms. Use fewer interactions.")
        if not left or not right:
            raise InputError(f"{self.role}: a number cannot be part of an interaction. Put arithmetic inside I().")
        found: _Terms = {}
        for a in left.values():
            for b in right.values():
                found.setdefault(frozenset(a + b), tuple(dict.fromkeys(a + b)))
        return found

    def terms(self, node: Node, adding: bool = True) -> _Terms:
        match node.kind, node.value, node.arguments:
            case "number", "0" | "1", _:
                self.intercept = adding == (node.value == "1")
                return {}
            case "operator", "-", (Node(kind="number") as number,):
                return self.terms(number, not adding)
            case ("bracket", _, (inner,)) | ("operator", "+", (inner,)):
                return self.terms(inner, adding)
            case "sum", signs, parts:
                found: _Terms = {}
                for sign, part in zip("+" + signs, parts, strict=True):
                    more = self.terms(part, adding == (sign == "+"))
                    if sign == "-" and (absent := [":".join(map(str, t)) for k, t in more.items() if k not in found]):
                        raise InputError(
                            f"{self.role}: '- {absent[0]}' removes a term that is not there. To subtract, use I(a - b)."
                        )
                    found = found | more if sign == "+" else {k: t for k, t in found.items() if k not in more}
                return found
            case "operator", ":" | "*", (a, b):
                left, right = self.terms(a), self.terms(b)
                return (left | right if node.value == "*" else {}) | self.product(left, right)
            case "operator", "^", (Node(kind="bracket") as a, Node(kind="number") as b) if b.value.isdigit():
                found = base = self.terms(a)
                for _ in range(min(int(b.value), len(base)) - 1):
                    found = found | self.product(found, base)
                if len(base) > 1:
                    return found
            case "name", ".", _:
                raise InputError(f"{self.role}: '.' is not supported in formulas. List the columns.")
            case "call", "te" | "ti", _:
                raise InputError(
                    f"{self.role}: {node.value}() is not supported, as its penalties overlap. "
                    f"Use t2({', '.join(map(str, node.arguments))}), which takes the same bs= and k=."
                )
            case "name" | "call", _, _:
                self.order.setdefault(node, len(self.order))
                return {frozenset([node]): (node,)}
        raise InputError(f"{self.role}: {node} is not a term. For arithmetic write I({node}).")


def parse(text: str, role: str = "formula") -> Formula:
    """Read `response ~ terms`. Main effects come before interactions, as in R."""
    if not isinstance(text, str):
        raise InputError(f"{role} must be a formula in quotes, such as 'y ~ x', not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise InputError(f"{role}: the formula has {len(text)} characters and the limit is {MAX_LENGTH}. Shorten it.")
    parser = _Parser(text, role)
    response = None if parser.symbol() == "~" else parser.expression()
    if not parser.take("~"):
        parser.fail("a ~ is missing; write 'response ~ terms'")
    right = parser.expression()
    parser.finish()
    expansion = _Expansion(role)
    terms = sorted(expansion.terms(right).values(), key=len)
    if len(terms) > MAX_TERMS:
        raise InputError(f"{role}: the formula has {len(terms)} terms and the limit is {MAX_TERMS}. Use fewer.")
    ordered = tuple(tuple(sorted(term, key=expansion.order.__getitem__)) for term in terms)
    offsets = {term: inner for term in ordered if (inner := _offset(term, role)) is not None}
    ordered = tuple(term for term in ordered if term not in offsets)
    return Formula(" ".join(text.split()), response, expansion.intercept, ordered, tuple(offsets.values()))


def _offset(term: tuple[Node, ...], role: str) -> Node | None:
    """What stands inside the term, if it is an offset."""
    if not any(node.kind == "call" and node.value == "offset" for node in term):
        return None
    if len(term) > 1:
        raise InputError(
            f"{role}: an offset cannot be in an interaction ({':'.join(map(str, term))}). Add it as a term of its own."
        )
    if len(term[0].arguments) != 1 or term[0].options:
        raise InputError(f"{role}: {term[0]} must hold one expression, as in offset(qlogis(rate)).")
    return term[0].arguments[0]


def parse_variable(text: str) -> Node:
    """Read one variable, as `str(node)` printed it."""
    parser = _Parser(text, "variable")
    node = parser.expression()
    parser.finish()
    return node


def response_column(formula: Formula, role: str) -> str:
    """The name on the left of the ~."""
    if formula.response is None or formula.response.kind != "name":
        raise InputError(f"{role}: the formula needs one column on the left of the ~, as in 'y ~ x'.")
    if formula.response.value in formula.names():
        raise InputError(f"{role}: {formula.response.value!r} is on both sides of the ~. Remove it from the right.")
    return formula.response.value
