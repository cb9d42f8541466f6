"""Parse XML that came from someone else."""

from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat


def xml_parser() -> "expat.XMLParserType":
    """A parser that raises `ValueError` at a DOCTYPE, and so never expands or fetches an entity."""

    def refuse(*_: object) -> None:
        raise ValueError("it has a DOCTYPE, which could declare entities")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse
    return parser


def xml_tree(content: bytes) -> Element:
    """Parse a whole document. The names of elements and attributes lose their prefixes."""
    parser, builder = xml_parser(), TreeBuilder()

    def start(tag: str, attributes: dict[str, str]) -> None:
        builder.start(_local(tag), {_local(name): value for name, value in attributes.items()})

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: builder.end(_local(tag))
    parser.CharacterDataHandler = builder.data
    parser.Parse(content, True)
    return builder.close()


def _local(name: str) -> str:
    return name.rpartition(":")[2]
