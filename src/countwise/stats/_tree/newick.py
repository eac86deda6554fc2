"""Read and write Newick text, without recursion; and read it from among the commands of a NEXUS file."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from itertools import groupby

from ..._core.arrays import Array, Floats, Ints

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<mark>[(),:;])
      | (?P<quoted>'[^']*(?:''[^']*)*'|"[^"]*(?:""[^"]*)*")
      | (?P<bare>[^\s(),:;\[\]'"][^(),:;\[\]]*)
      | (?P<other>\S)
    )""",
    re.VERBOSE,
)
_NEXUS_WORD = re.compile(r"""\s*('[^']*(?:''[^']*)*'|"[^"]*"|[^\s,;=\[]+|\S)""")
_BRACKET = re.compile(r"[\[\]]")
_LINE_BREAK = re.compile(r"[ \t]*[\r\n]\s*")
_NEEDS_QUOTES = re.compile(r"""[\s(),:;\[\]'"\ufeff]""")


def is_nexus(text: str) -> bool:
    """Say whether the text starts as a NEXUS file does."""
    return text[:1000].lstrip()[:6].upper() == "#NEXUS"


def parse(text: str) -> tuple[list[int], list[str], list[float]]:
    """Return each node's parent, label and branch length, in preorder."""
    text = text.lstrip("\ufeff")
    if is_nexus(text):
        raise ValueError("This is NEXUS, not Newick. Read the file with countwise.io.read_newick.")
    return _parse_tokens(text, _tokens_of(text))


def _parse_tokens(text: str, tokens: Iterable[tuple[str, str, int]]) -> tuple[list[int], list[str], list[float]]:
    """Parse one tree from some of the tokens of ``text``."""
    parents = [-1]
    names = [""]
    lengths = [math.nan]
    opened: list[int] = []
    # What the current node may still take: children and a label, a label, a colon, a number, or nothing.
    node = 0
    expects = "children"
    for kind, token, at in tokens:
        if expects == "end":
            if token != ";":
                raise _error_at(text, at, "more follows the ';' that ends the tree", "Give one tree at a time.")
        elif kind != "mark":
            if expects == "number":
                lengths[node] = _length(token, text, at)
                expects = "nothing"
            elif expects in ("children", "label"):
                names[node] = token
                expects = "colon"
            else:
                raise _error_at(text, at, f"unexpected {token[:30]!r}", "Is a comma missing before it?")
        elif token == ":":
            if expects in ("number", "nothing"):
                raise _error_at(text, at, "a node has a second ':'", "Is a comma missing? Quote labels that hold ':'.")
            expects = "number"
        elif token == ";":
            if opened:
                raise _error_at(text, opened[-1], "this '(' is still open at the ';'", "Quote labels that hold ';'.")
            expects = "end"
        elif token == ")":
            if not opened:
                raise _error_at(text, at, "this ')' closes no '('", "The brackets are unbalanced.")
            opened.pop()
            node = parents[node]
            expects = "label"
        else:
            if token == "(":
                if expects != "children":
                    raise _error_at(text, at, "unexpected '('", "Is a comma missing? Quote labels that hold brackets.")
                opened.append(at)
            elif not opened:
                raise _error_at(text, at, "this ',' is outside all brackets", "The brackets are unbalanced.")
            parents.append(node if token == "(" else parents[node])
            names.append("")
            lengths.append(math.nan)
            node = len(parents) - 1
            expects = "children"
    if opened:
        raise _error_at(
            text, opened[-1], "this '(' is never closed", "The brackets are unbalanced: is the text cut off?"
        )
    if len(parents) == 1 and not (expects == "end" and names[0]):
        raise ValueError(
            f"Newick text looks like '(a,b);', but this is {text.strip()[:40]!r}. "
            "To read a file, use countwise.io.read_newick."
        )
    return parents, names, lengths


def _tokens_of(text: str, position: int = 0) -> Iterator[tuple[str, str, int]]:
    """Yield the kind, text and position of every token outside comments. The kind is "mark" or "label"."""
    while match := _TOKEN.match(text, position):
        kind = str(match.lastgroup)
        token = match[kind]
        at = match.start(kind)
        position = match.end()
        if kind == "mark":
            yield kind, token, at
        elif kind == "bare":
            # Writers that wrap lines at a fixed width break them inside labels and numbers.
            yield "label", (token if token.isprintable() else _LINE_BREAK.sub("", token)).rstrip(), at
        elif kind == "quoted":
            yield "label", token[1:-1].replace(token[0] * 2, token[0]), at
        elif token == "[":
            position = _end_of_comment(text, at)
        elif token == "]":
            raise _error_at(text, at, "this ']' closes no comment", "Quote labels that hold brackets.")
        else:
            raise _error_at(text, at, "this quote is never closed", "Inside quotes, write a quote twice.")


def _end_of_comment(text: str, start: int) -> int:
    """Return the position after the comment that opens at ``start``."""
    depth = 0
    for bracket in _BRACKET.finditer(text, start):
        depth += 1 if bracket[0] == "[" else -1
        if depth == 0:
            return bracket.end()
    raise _error_at(text, start, "this comment is never closed", "Add the missing ']'.")


def _length(token: str, text: str, at: int) -> float:
    try:
        return math.nan if token == "NA" else float(token)
    except ValueError:
        problem = f"the branch length {token[:30]!r} is not a number"
        raise _error_at(text, at, problem, "Quote labels that hold ':'.") from None


def _error_at(text: str, at: int, problem: str, cure: str) -> ValueError:
    """Describe a problem by its line and column."""
    before = re.split(r"\r\n|\r|\n", text[:at])
    place = f"line {len(before)}, column {len(before[-1]) + 1}"
    return ValueError(f"Bad Newick at {place} (near {text[max(at - 15, 0) : at + 25]!r}): {problem}. {cure}")


def write(parents: Ints, names: Array, lengths: Floats) -> str:
    """Write a tree whose nodes are in preorder."""
    labels = [
        _quote(name) + ("" if math.isnan(length) else f":{length!r}")
        for name, length in zip(names.tolist(), lengths.tolist(), strict=True)
    ]
    above = [*parents.tolist(), -1]
    pieces = []
    for node, label in enumerate(labels):
        if above[node + 1] == node:
            pieces.append("(")
            continue
        pieces.append(label)
        ancestor = above[node]
        while ancestor != above[node + 1]:
            pieces.append(")" + labels[ancestor])
            ancestor = above[ancestor]
        pieces.append("," if ancestor >= 0 else ";")
    return "".join(pieces)


def _quote(name: str) -> str:
    return "'" + name.replace("'", "''") + "'" if _NEEDS_QUOTES.search(name) else name


def parse_nexus(text: str) -> tuple[list[int], list[str], list[float]]:
    """Read the one tree of a NEXUS file, and give its tips their names."""
    starts: list[int] = []
    translation: dict[str, str] = {}
    taxa: list[str] = []
    for command in _commands(text):
        keyword = command[0][0].lower()
        at = command[0][1]
        if keyword == "translate":
            translation = _translation(text, command)
        elif keyword == "taxlabels":
            taxa = [word for word, _ in command[1:]]
        elif keyword in ("tree", "utree"):
            if starts:
                cure = "Keep one, or summarise them first, as TreeAnnotator and MrBayes' sumt do."
                raise _error_at(text, at, "the NEXUS file has a second tree", cure)
            if command[-1][0] != "=":
                raise _error_at(text, at, "this tree has no '='", "A NEXUS tree reads 'tree name = (a,b);'.")
            starts.append(command[-1][1] + 1)
    if not starts:
        raise _error_at(text, len(text), "the NEXUS file ends without a tree", "Is the text cut off?")
    parents, names, lengths = _parse_tokens(text, _one_tree(text, starts[0]))
    tips = sorted(set(range(len(parents))) - set(parents))
    if not translation and all(names[tip].isdigit() and names[tip] not in taxa for tip in tips):
        translation = {str(number): name for number, name in enumerate(taxa, 1)}
    known = set(translation.values())
    for tip in tips if translation else ():
        if names[tip] not in translation and names[tip] not in known and names[tip].isdigit():
            raise _error_at(text, starts[0], f"the tip {names[tip][:30]} has no name", "Add it to the translate table.")
        names[tip] = translation.get(names[tip], names[tip])
    return parents, names, lengths


def _commands(text: str) -> Iterator[list[tuple[str, int]]]:
    """Yield the words of each NEXUS command, with their positions. Of a tree, they end with its '='."""
    command: list[tuple[str, int]] = []
    position = text.index("#") + len("#NEXUS")
    while match := _NEXUS_WORD.match(text, position):
        word = match[1]
        at = match.start(1)
        position = match.end()
        if word == "[":
            position = _end_of_comment(text, at)
        elif word == ";":
            yield from [command] if command else ()
            command = []
        elif word == "=" and command and command[0][0].lower() in ("tree", "utree"):
            yield [*command, (word, at)]
            *_, (_, _, last) = _one_tree(text, position)
            command = []
            position = last + 1
        else:
            is_quoted = len(word) > 1 and word[0] in "'\""
            command.append((word[1:-1].replace(word[0] * 2, word[0]) if is_quoted else word, at))


def _one_tree(text: str, start: int) -> Iterator[tuple[str, str, int]]:
    """Yield the tokens up to the ';' that NEXUS requires."""
    for kind, token, at in _tokens_of(text, start):
        yield kind, token, at
        if (kind, token) == ("mark", ";"):
            return
    raise _error_at(text, len(text), "the tree has no ';'", "Is the text cut off?")


def _translation(text: str, command: list[tuple[str, int]]) -> dict[str, str]:
    entries = [
        list(entry) for is_comma, entry in groupby(command[1:], lambda word: text[word[1]] == ",") if not is_comma
    ]
    translation: dict[str, str] = {}
    for entry in entries:
        if len(entry) != 2 or entry[0][0] in translation:
            raise _error_at(text, entry[0][1], "this is not a new key and one name", "Is a comma or a quote missing?")
        translation[entry[0][0]] = entry[1][0]
    return translation
