"""Read the analysis design in an SPSS plan file (.csaplan or .csplan), which is XML.

IBM does not publish the format. A wrong guess would give wrong standard errors, so any unknown
element or attribute raises an error that names it.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from sqlsurvey.errors import DesignError, argument

SUFFIXES = (".csaplan", ".csplan")
MAX_BYTES = 10_000_000
MAX_DEPTH = 50

_REMEDY = "Give the design by its weight, strata and clusters, or as a TOML file."


def looks_like_plan(content: bytes) -> bool:
    """True if the content starts with `<`, in UTF-8 or UTF-16, as XML does and TOML never does."""
    return content.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")


def parse(content: bytes, has_joint: bool) -> tuple[dict[str, Any], str | None]:
    """The arguments of `Design` that a plan gives, and a warning if `Design` can't hold it all."""
    root = _parse_xml(content)
    if root.tag != "SPSSComplexSamples":
        raise DesignError(f"It is not an SPSS plan: it opens with <{root.tag}>.")
    # SampleDesign says how the sample was to be drawn, which AnalysisDesign restates for analysis.
    _require_known(root, ("Header", "SampleDesign", "AnalysisDesign"), ("version",))
    analysis = _only_child(root, "AnalysisDesign")
    _require_known(analysis, ("AnalysisStage", "Weight"), ("SRSestimator", "numberOfStages"))
    found = analysis.findall("AnalysisStage")
    _require_count(analysis, "numberOfStages", len(found))
    if not found:
        raise DesignError("<AnalysisDesign> has no <AnalysisStage>.")
    numbered = {stage.get("stageNumber", str(n)): stage for n, stage in enumerate(found, 1)}
    numbers = [str(n) for n in range(1, len(found) + 1)]
    if set(numbered) != set(numbers):
        raise DesignError(f"The stages' stageNumber must run from 1 to {len(found)}.")
    stages = [_stage(numbered[number], has_joint) for number in numbers]
    arguments = {"weight": _variable(_only_child(analysis, "Weight")), "stages": stages}
    if _choice(analysis, "SRSestimator", ("wor", "wr"), "wor") == "wr":
        return arguments, (
            "The plan compares design effects with sampling with replacement, which a Design "
            "does not record. Give "
            + argument("deff_fpc", False)
            + " to each estimate to get SPSS's deff."
        )
    return arguments, None


def _stage(stage: Element, has_joint: bool) -> dict[str, Any]:
    """The arguments of `Stage` for one <AnalysisStage>."""
    method = _choice(stage, "estimationMethod", ("wr", "equal_wor", "unequal_wor"))
    if method == "unequal_wor" and not has_joint:
        raise DesignError(
            "The plan's estimationMethod is 'unequal_wor', whose joint probabilities are in "
            "another file. Name that .sav file, as in " + argument("joint", of="Design.load") + "."
        )
    children = ("StrataVarList", "ClusterVarList", "IncProb")
    _require_known(stage, children, ("estimationMethod", "stageNumber", "label"))
    strata, cluster = (
        _variables(_only_child(stage, tag)) if stage.find(tag) is not None else []
        for tag in children[:2]
    )
    # SPSS ignores the probabilities of a stage that is drawn with replacement.
    size = None if method == "wr" else _variable(_only_child(stage, "IncProb"))
    return {
        "strata": strata,
        "cluster": cluster,
        "probability" if method == "unequal_wor" else "rate": size,
    }


def _variables(holder: Element) -> list[str]:
    """The names of the <Variable> children of an element."""
    _require_known(holder, ("Variable",), ("numberOfVariables",))
    _require_count(holder, "numberOfVariables", len(holder))
    for variable in holder:
        _require_known(variable, (), ("name", "label"))
        if not variable.get("name"):
            raise DesignError(f"A <Variable> in <{holder.tag}> has no name.")
    return [variable.attrib["name"] for variable in holder]


def _variable(holder: Element) -> str:
    names = _variables(holder)
    if len(names) != 1:
        raise DesignError(f"<{holder.tag}> must name one variable, not {len(names)}. {_REMEDY}")
    return names[0]


def _only_child(parent: Element, tag: str) -> Element:
    """The child with this tag, of which there must be exactly one."""
    found = parent.findall(tag)
    if len(found) != 1:
        raise DesignError(f"<{parent.tag}> must have one <{tag}>, not {len(found)}. {_REMEDY}")
    return found[0]


def _choice(element: Element, attribute: str, known: Collection[str], default: str = "") -> str:
    """An attribute's value in lower case, which must be one of `known`."""
    value = element.get(attribute, default)
    if value.lower() not in known:
        _refuse(f"{attribute}={value[:80]!r}", element)
    return value.lower()


def _require_count(element: Element, attribute: str, count: int) -> None:
    """Raise if the element's attribute states a count other than the actual `count`."""
    if (said := element.get(attribute, str(count))).strip() != str(count):
        raise DesignError(f"<{element.tag}> says {attribute}={said[:80]!r}, but holds {count}.")


def _require_known(element: Element, tags: Collection[str], attributes: Collection[str]) -> None:
    """Raise if the element has any text, or any child or attribute other than those listed."""
    for child in element:
        if child.tag not in tags:
            _refuse(f"<{child.tag}>", element)
    for name, value in element.items():
        if name not in attributes and not name.startswith(("xmlns", "xsi:")):
            _refuse(f"{name}={value[:80]!r}", element)
    for text in (element.text, *(child.tail for child in element)):
        if text and text.strip():
            _refuse(f"the text {text.strip()[:80]!r}", element)


def _refuse(what: str, element: Element) -> NoReturn:
    raise DesignError(f"The meaning of {what} in <{element.tag}> is not known. {_REMEDY}")


def _parse_xml(content: bytes) -> Element:
    """Parse the XML, with limits on its size and depth, and with no entities allowed.

    Expat opens no files by itself, so a DOCTYPE that names one is harmless.
    """
    if len(content) > MAX_BYTES:
        raise DesignError(f"It is larger than {MAX_BYTES:,} bytes, which no plan is.")
    # An editor that saves as UTF-16 leaves the declaration saying UTF-8.
    parser = expat.ParserCreate("UTF-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else None)
    builder, depth = TreeBuilder(), 0

    def start(tag: str, attributes: Mapping[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise DesignError(f"It is nested more than {MAX_DEPTH} levels deep.")
        builder.start(tag, dict(attributes))

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def doctype(name: str, system: str | None, public: str | None, declares: int) -> None:
        # When there is a DOCTYPE, expat silently drops an unknown entity from an attribute.
        if declares or re.search(rb"&(?!#|(amp|lt|gt|apos|quot);)", content.replace(b"\0", b"")):
            raise DesignError("It declares or uses an XML entity, which a plan may not.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(content, True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise DesignError(f"It is not valid XML: {error}.") from None
    return builder.close()
