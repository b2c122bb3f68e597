"""One spelling for the ways in which people write one word. Saved models depend on it.

Marks that tell words apart stay, as in Latin, Cyrillic, Indic and Japanese writing.
"""

import re
import unicodedata

# By the first word of their names in Unicode: scripts whose marks a writer may add or leave out.
_WITH_OPTIONAL_MARKS = ("ARABIC", "HEBREW", "SYRIAC", "VARIATION")
# Greek capitals lose their accents, and a Turkish capital İ leaves its dot on the small letter.
_LOST_BY_CAPITALS = re.compile("(?<=[\u0370-\u03ff])[\u0300-\u036f]+|(?<=i)\u0307")
# Keyboards give one or the other, and Unicode has no mapping between them.
_SAME_AS = {
    "\N{ARABIC LETTER FARSI YEH}": "\N{ARABIC LETTER YEH}",
    "\N{ARABIC LETTER ALEF MAKSURA}": "\N{ARABIC LETTER YEH}",
    "\N{ARABIC LETTER KEHEH}": "\N{ARABIC LETTER KAF}",
    "\N{ARABIC LETTER ALEF WASLA}": "\N{ARABIC LETTER ALEF}",
    "\N{ARABIC LETTER AE}": "\N{ARABIC LETTER HEH}",
    "\N{ARABIC TATWEEL}": "",
    "\N{COMBINING COMMA BELOW}": "\N{COMBINING CEDILLA}",
    "\N{COMBINING GRAPHEME JOINER}": "",
    "\N{ZERO WIDTH SPACE}": " ",
}


class _PlainForms(dict[int, str]):
    """For `str.translate`. Each character is looked up when it first comes."""

    def __missing__(self, point: int) -> str:
        self[point] = _plain_form(chr(point))
        return self[point]


_PLAIN_FORMS = _PlainForms()


def folded(text: str) -> str:
    if text.isascii():
        return text.lower()
    # By way of capitals, in which Turkish ı and i are both I.
    one_case = unicodedata.normalize("NFKD", text).upper().casefold()
    plain = unicodedata.normalize("NFD", one_case).translate(_PLAIN_FORMS)
    return unicodedata.normalize("NFC", _LOST_BY_CAPITALS.sub("", plain))


def _plain_form(character: str) -> str:
    if character in _SAME_AS:
        return _SAME_AS[character]
    category = unicodedata.category(character)
    if category == "Cf":  # unseen, as soft hyphens, joiners and marks of direction are
        return ""
    if category == "Mn" and unicodedata.name(character, "").startswith(_WITH_OPTIONAL_MARKS):
        return ""
    if category == "Nd":
        return str(unicodedata.digit(character))
    return character
