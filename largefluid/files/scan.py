"""Millions of lines of numbers, as model checkers write them, read strictly and fast.

SciPy's Matrix Market parser is quick, but keeps the start of anything that begins like a number.
So it is given only text whose shape has been checked. A line's shape is the line with each run of
digits written as 0, and even a huge file has only a few different ones.
"""

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..errors import InputError
from ..numerals import number
from .cells import complaint

_PIECE = 2**22  # characters, so that the passes over a piece stay in the processor's cache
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

    def fits(self, text: bytes) -> bool:
        pattern = self.pattern.replace("I", "0").replace("X", _NUMBER)
        shapes = set(_shape(text).split(b"\n")) - {b""}
        return all(re.fullmatch(pattern.encode(), shape) for shape in shapes)


def scan(text: str, form: Form) -> Array:
    """All the numbers in the lines of a text, in order."""
    return np.concatenate([np.empty(0), *(_numbers(piece, form) for piece in _pieces(text))])


def _pieces(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _PIECE) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _numbers(piece: str, form: Form) -> Array:
    from scipy.io import mmread  # slow to import, and not needed for most formats

    for attempt in _spellings(piece, form):
        if form.fits(data := attempt.encode()):
            column = data.translate(_ONE_A_LINE) + b"\n"
            ends = np.frombuffer(column, np.uint8) == ord("\n")
            if not (count := np.count_nonzero(ends[1:] > ends[:-1])):
                return np.empty(0)
            banner = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % count
            return mmread(io.BytesIO(banner + column.lstrip()))[:, 0]
    line = next(line for line in piece.split("\n") if not form.fits(_tidied(line, form).encode()))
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
    codes = np.frombuffer(b"\n" + text, np.uint8)
    digits = codes - np.uint8(ord("0")) < 10
    return (codes[1:] * ~(digits[1:] & digits[:-1])).tobytes().translate(_ZEROS, b"\0")
