"""Tell a text file's encoding: from its mark, from its shape, or from how its letters read."""

import codecs
import re
from itertools import islice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN = "cp1252"
# What Western text never has, but other code pages give when read as it: a run of accented letters,
# a capital after a small letter, or a symbol within a word.
_SYMBOLS = bytes.fromhex("82 83 86 87 88 89 8b 98 9b a4 a5 a6 a7 a8 ac af b6 b8 bc be f7").decode(WESTERN)
_NOT_WESTERN = re.compile(rf"[À-ÿ]{{4}}|[a-z][À-ÖØ-ÞŽŠŒŸ]|[A-Za-z][{_SYMBOLS}]|[{_SYMBOLS}£³¹][a-z]|[a-z][„±][a-z]")


def marked_encoding(start: bytes) -> str | None:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0:400:2], start[1:400:2]
    if odd.count(0) * 2 > len(odd) and even.count(0) * 10 < len(even):
        return "utf-16-le"
    if even.count(0) * 2 > len(even) and odd.count(0) * 10 < len(odd):
        return "utf-16-be"
    return None


def code_page(text: bytes) -> tuple[str, bool]:
    """For text that is not UTF-8: the likeliest code page, and whether we can rely on it."""
    # Only the bytes beyond ASCII tell anything, so take those and the text around them.
    runs = islice(re.finditer(rb"[\x80-\xff]+", text), 2000)
    sample = b" ".join(text[max(0, run.start() - 12) : run.end() + 12] for run in runs)
    try:
        # Accented letters in UTF-8 too mean that the file was joined from two.
        mixed = re.search(rb"[\xc2\xc3][\x80-\xbf]", sample)
        if not _NOT_WESTERN.search(sample.decode(WESTERN)) and not mixed:
            return WESTERN, True
    except UnicodeDecodeError:
        pass
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le", "utf_32", "utf_7"]).best()
    return (best.encoding if best else WESTERN), False
