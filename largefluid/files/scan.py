"""Millions of lines of numbers, as model checkers write them, read strictly and fast.

SciPy's Matrix Market parser is quick, but keeps the start of anything that begins like a number.
So it is given only text whose shape has been checked. A line's shape is the line with each run of
digits written as 0, and even a huge file has only a few different ones.
"""

import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from .._types import Array
from ..errors import InputError
from ..numerals import number
from .cells import complaint

_PIECE = 2**20  # characters, so that the passes over a piece stay in the processor's cache
_NUMBER = r"-?0(?:\.0)?(?:[eE][-+]?0)?"
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_ONE_A_LINE = bytes.maketrans(b" \t:", b"\n" * 3)
_WORD = re.compile(r"[^\s:]+")


class BadLine(InputError):
    """A line that does not have its form. The caller knows where it stands."""

    def __init__(self, line: str, fault: str) -> None:
        super().__init__(f"The line {line.strip()!r:.60} {fault}")
        self.line, self.fault = line, fault


@dataclass(frozen=True)
class Form:
    """What a line holds.

    Attributes:
        pattern: A regular expression with I for an index and X for any number.
        described: The same for people.
        ignored: A regular expression for words that mean nothing here, such as actions.
    """

    pattern: str
    described: str
    ignored: str = "(?!)"

    def count(self, text: bytes) -> int | None:
        """How many numbers the lines hold, or None if one of the lines has another form."""
        pattern = self.pattern.replace("I", "0").replace("X", _NUMBER).encode()
        shapes = _tally(_shape(text))
        if not all(re.fullmatch(pattern, shape) for shape in shapes if shape):
            return None
        return sum(
            lines * len(shape.replace(b":", b" ").split()) for shape, lines in shapes.items()
        )


def scan(text: str, form: Form, start: int = 0, stop: int | None = None) -> Array:
    """All the numbers in the lines of `text[start:stop]`, in order."""
    pieces = _pieces(text, start, len(text) if stop is None else stop)
    return np.concatenate([np.empty(0), *(_numbers(piece, form) for piece in pieces)])


def _pieces(text: str, start: int, stop: int) -> Iterator[str]:
    while start < stop:
        end = text.find("\n", start + _PIECE, stop) + 1 or stop
        yield text[start:end]
        start = end


def _numbers(piece: str, form: Form) -> Array:
    from scipy.io import mmread  # slow to import, and not needed for most formats

    for attempt in _spellings(piece, form):
        count = form.count(data := attempt.encode())
        if count == 0:
            return np.empty(0)
        if count:
            banner = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % count
            column = b"".join([banner, data.translate(_ONE_A_LINE).lstrip(), b"\n"])
            return mmread(io.BytesIO(column))[:, 0]
    lines = piece.split("\n")
    line = next(line for line in lines if form.count(_tidied(line, form).encode()) is None)
    words = _WORD.findall(re.sub(form.ignored, "", line))
    odd = [word for word in words if (x := number(word)) is None or not math.isfinite(x)]
    fault = f"{complaint(odd[0])} It should" if odd else "should"
    raise BadLine(line, f"{fault} have the form '{form.described}'.")


def _spellings(piece: str, form: Form) -> Iterator[str]:
    """The same text with more and more work done on it."""
    if not re.search(form.ignored, piece[:4096]):
        yield piece
    yield re.sub(form.ignored, "", piece)
    yield "\n".join(_tidied(line, form) for line in piece.split("\n"))


def _tidied(line: str, form: Form) -> str:
    """Without comments and spare blanks, and with fractions and the like as plain decimals."""
    line = re.sub(r" ?: ?", ":", " ".join(line.split()))
    if line.startswith(("#", "%", "//", "```")):
        return ""
    return _WORD.sub(lambda word: _plain(word[0]), re.sub(form.ignored, "", line))


def _plain(word: str) -> str:
    value = None if word.isascii() and word.isdigit() else number(word)
    return word if value is None else repr(value).removesuffix(".0")


def _shape(text: bytes) -> bytes:
    codes = np.frombuffer(text, np.uint8)
    kept = codes - np.uint8(ord("0")) > 9
    kept[1:] |= kept[:-1]
    kept[:1] = True
    return (codes * kept).tobytes().translate(_ZEROS, b"\0")


def _tally(text: bytes) -> Mapping[bytes, int]:
    """How often each line occurs. Counting the first few kinds is quicker than splitting."""
    kinds = {line + b"\n" for line in text[:4096].split(b"\n")[:-1]}
    # Then no two matches overlap, and if they cover the text, each is a whole line.
    if len(kinds) <= 6 and not any(a.endswith(b) for a, b in permutations(kinds, 2)):
        counts = {kind[:-1]: text.count(kind) for kind in kinds}
        if sum((len(line) + 1) * count for line, count in counts.items()) == len(text):
            return counts
    return Counter(text.split(b"\n"))
