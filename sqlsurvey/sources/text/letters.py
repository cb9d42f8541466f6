"""Warn where text that was guessed to be Windows-1252 does not read as Western European.

Nearly any bytes are valid in that encoding, so a wrong guess shows only in the letters it gives.
"""

from collections.abc import Sequence

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.sources.text.cells import CellColumn
from sqlsurvey.sources.text.layout import Layout

_FOREIGN = "|".join(
    [
        # Letters of Central Europe and the Baltic, and Polish ź.
        "[ŠšŽž]|Ÿ[a-zà-ÿ]|[a-zà-ÿ]Ÿ",
        # Signs in words, where Windows-1250 and ISO 8859-2 have letters such as ł, ą, ż and ş.
        r"[£¥¦¬¯³¹¼¾±¶][a-zà-ÿ]{2}|\pL[£¥¦¬¯³¹¼¾±¶¿]\pL|\pL{3}[³¹¾¿]|\pL{2}º\pL|ª[a-z]{2}",
        # Western letters in places where only č, ě, ů, ř, ő, ű, ă, ń and ć would stand.
        "[Èè][aeiouáí]|[ìù][a-zø]|ø[áíìý]|[áí]ø|õ([^e]|$)|û$|ã[b-df-hj-np-rt-z]|ñ[b-df-hj-np-tv-z]|iæ$",
        # Words of another script.
        r"[À-ÿ]{4}|(^|\s)[À-ÿ]{3}($|\s)",
    ]
)
_TURKISH = "[ÐðÞþÝý]"
"""Turkish ğ, ş and ı turn into these, and Czech has ý. But so does Icelandic."""
_ICELANDIC = "[ÐðÞþ].*[áéíóúæ]|[ÁáéÍíÓóÚúæ].*[ðþ]|[aeiou]ður"


def warn_of_foreign_letters(
    session: DuckDBSession, cells: str, columns: Sequence[CellColumn], layouts: Sequence[Layout]
) -> None:
    """Examine the text of `columns` in the table `cells`, from files whose encoding is a guess."""
    files = [at for at, one in enumerate(layouts) if one.guessed and one.encoding == "cp1252"]
    for column in columns:
        if not files or "word" not in column.traits:
            continue
        for found in session.records(
            "sources/foreign_letters",
            cells=cells,
            position=column.position,
            files=files,
            foreign=session.bind("letters", _FOREIGN),
            turkish=session.bind("letters", _TURKISH),
            icelandic=session.bind("letters", _ICELANDIC),
        ):
            session.engine.warn_once(
                f"{layouts[found['file']].file.name} is not UTF-8, so it was read as Windows-1252, "
                f"but {found['example'][:60]!r} in the column {column.name!r} does not look "
                "Western European. Give the file's encoding, as in Source(path, "
                "encoding='cp1250') for Central European text, or 'cp1252' if this is right."
            )
