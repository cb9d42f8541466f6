"""Parse XML that came from someone else."""

from xml.parsers import expat


def xml_parser() -> "expat.XMLParserType":
    """A parser that raises `ValueError` at a DOCTYPE, and so never expands or fetches an entity."""

    def refuse(*_: object) -> None:
        raise ValueError("it has a DOCTYPE, which could declare entities")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse
    return parser
