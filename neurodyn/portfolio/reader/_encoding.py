"""Which encoding a file has. A legacy code page is detected by chardet."""

import codecs
import itertools
import re
from collections.abc import Iterator
from typing import BinaryIO

from ._options import option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A few names are little to go on, so only the pages that spreadsheets write are candidates.
_WESTERN, _LATIN = "cp1252", ("cp1250", "iso8859-2", "cp1254", "cp1257")
_OLD_LATIN = ("mac-roman", "cp850")
_ALPHABETS = ("cp1251", "koi8-r", "cp866", "cp1253")
_OTHERS = ("cp1255", "cp1256", "cp874", "gb18030", "big5", "cp932", "euc-jp", "cp949")
# Western names that mix languages often score a little higher as another Latin page.
_CLEAR_LEAD = 2.0
_ACCENTED = "[À-ÏÑ-ÖØ-Üß-ïñ-öø-üŒœ]"
_WESTERN_WORD = re.compile(
    rf"(?!.*{_ACCENTED}{{3}}|{_ACCENTED}{{2}}$)"
    rf"(?:[!-~–—‘’“”´€®©™°\xa0]|{_ACCENTED}|[£¥§±²³½·º«»](?:[mkMK]|bn)?(?![^\W\d]))+"
)
# A wrong page shows as two scripts in one word, or as a symbol among letters.
_ODD_WORD = re.compile(r"[a-z][^\W\x00-\x7f]|[^\W\x00-\x7f][a-z]|\ufffd")
_ODD_LATIN = re.compile(r"\w[^\w\x00-\x7f’–]\w|[a-z][À-Þ]|\ufffd")
_ODD_COST = 4
_SAMPLE_LINES = 2_000


def encodings(file: BinaryIO, given: str | None) -> Iterator[tuple[str, bool]]:
    """Each encoding to try, best first, and whether it was inferred from the names."""
    file.seek(0)
    start = file.read(200)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    known = given or marked
    try:
        "".encode(known or "utf-8")
    except LookupError:
        raise ValueError(f"{known!r} is not an encoding.") from None
    yield known or "utf-8", False
    if known:
        raise ValueError(f"it is not {known} text. Pass {option('encoding', 'NAME')}.")
    file.seek(0)
    yield from ((name, True) for name in (*_ranked(_words(file)), "latin-1"))


def _words(file: BinaryIO) -> list[bytes]:
    """The words of the lines that are not ASCII, once each. Numbers would drown them."""
    lines = itertools.islice((line for line in file if not line.isascii()), _SAMPLE_LINES)
    # None of these bytes can be the second half of a character.
    words = re.findall(rb'[^\s,;"\d.()/:-]+', b" ".join(lines))
    return list(dict.fromkeys(words))


def _scores(sample: bytes, pages: tuple[str, ...]) -> dict[str, float]:
    import chardet  # Its models take a moment to load, and most files are UTF-8.

    found = chardet.detect_all(sample, ignore_threshold=True, include_encodings=pages)
    return {codecs.lookup(f["encoding"]).name: f["confidence"] for f in found if f["encoding"]}


def _ranked(words: list[bytes]) -> list[str]:
    sample = b" ".join(words)
    read = lambda page: [word.decode(page, "replace") for word in words if not word.isascii()]
    if all(map(_WESTERN_WORD.fullmatch, read(_WESTERN))):
        scores = _scores(sample, (_WESTERN, *_LATIN))
        scores[_WESTERN] = _CLEAR_LEAD * scores.get(_WESTERN, 1.0)
        return sorted(scores, key=lambda page: -scores[page])
    scores = _scores(sample, (_WESTERN, *_LATIN, *_OLD_LATIN, *_ALPHABETS, *_OTHERS))
    for page in _ALPHABETS:
        # The models know running text, and tickers are in capitals.
        if all(word.isalpha() and (word.isupper() or word.istitle()) for word in read(page)):
            lowered = sample.decode(page).lower().encode(page, "replace")
            scores[page] = max(scores.get(page, 0), _scores(lowered, (page,)).get(page, 0))

    def score(page: str) -> float:
        text = read(page)
        latin = page in (*_LATIN, *_OLD_LATIN)
        odd = sum(bool((_ODD_LATIN if latin else _ODD_WORD).search(word)) for word in text)
        odd += page == "cp949" and bool(re.search("[\u4e00-\u9fff]", "".join(text)))
        return scores[page] / (1 + _ODD_COST * odd / len(text) + (page in (_WESTERN, *_OLD_LATIN)))

    return sorted(scores, key=lambda page: -score(page))
