"""An SBML file, read and checked as a whole. Nothing that it refers to is ever opened."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from raretail_engine.errors import RaretailError, SpecError, printable, quoted
from raretail_engine.spec.reading import decode

MAX_BYTES = 10_000_000
MAX_DEPTH = 200
MAX_ELEMENTS = 200_000  # Many times what the limits of a spec allow.
ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh")
CUT_SHORT = (
    expat.errors.XML_ERROR_NO_ELEMENTS,
    expat.errors.XML_ERROR_UNCLOSED_TOKEN,
    expat.errors.XML_ERROR_PARTIAL_CHAR,
)
# SBML's rules for metaids, annotations, ontology terms and notes. A fault there does not touch the mathematics.
RULES_OF_REMARKS = {*range(10307, 10310), *range(10401, 10405), *range(10701, 10900)}


class SbmlError(RaretailError):
    pass


def described(part: Any) -> str:
    """Such as "line 12: the reaction 'birth'". A part without a name of its own goes by that of its parent."""
    line = part.getLine()
    while not (name := part.getId()) and part.getParentSBMLObject() and part.getElementName() != "algebraicRule":
        if (
            parent := part.getParentSBMLObject()
        ).getElementName() == "model" or parent.getElementName() == "listOfEvents":
            break
        part = parent
    kind = re.sub(r"(?=[A-Z])", " ", part.getElementName()).lower()
    return f"line {line}: the {kind}" + f" {quoted(name)}" * bool(name)


def refusal_of(part: Any, why: str) -> SbmlError:
    return SbmlError(f"{described(part)} {why}")


def _text_of(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise SbmlError(f"it is larger than the limit of {MAX_BYTES:,} bytes")
    if data.startswith(ARCHIVES):
        raise SbmlError("it is an archive, and not SBML; unpack it, and import the model's .xml file")
    try:
        text = decode(data)
    except SpecError as error:
        raise SbmlError(f"it cannot be read as SBML: {error}") from None
    if not text.lstrip().startswith("<"):
        raise SbmlError("it is not SBML, which is XML that begins with <sbml>" if text.strip() else "it is empty")
    # An editor that saves in another encoding leaves the declaration as it was. The lines keep their numbers.
    undeclared = re.sub(r"\A\s*+<\?xml[^>]*+>", lambda found: "\n" * found[0].count("\n"), text)
    return '<?xml version="1.0" encoding="UTF-8"?>' + undeclared


def _check_xml(text: str) -> None:
    parser = expat.ParserCreate()
    depth = count = 0

    def opens(name: str, _: object) -> None:
        nonlocal depth, count
        if not count and name.rpartition(":")[2] != "sbml":
            raise SbmlError(f"it is not SBML: it begins with <{printable(name, 40)}>, and not with <sbml>")
        depth, count = depth + 1, count + 1
        if depth > MAX_DEPTH or count > MAX_ELEMENTS:
            raise SbmlError(f"it has more than {MAX_ELEMENTS:,} elements, or they nest more than {MAX_DEPTH} deep")

    def closes(_: str) -> None:
        nonlocal depth
        depth -= 1

    def declares(name: str, *_: object) -> None:
        why = "a DOCTYPE can refer to other files, which are never opened; remove it"
        raise SbmlError(f"line {parser.CurrentLineNumber}: {why}" if name == "sbml" else "it is not SBML")

    parser.StartElementHandler, parser.EndElementHandler, parser.StartDoctypeDeclHandler = opens, closes, declares
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        why = "the file ends before the model does, so it was cut short" if cause in CUT_SHORT else f"not XML: {cause}"
        raise SbmlError(f"line {error.lineno}: {why}") from None


def _libsbml() -> Any:
    try:
        import libsbml
    except ImportError:
        raise SbmlError('SBML needs an extra, which is installed by: pip install "raretail[sbml]"') from None
    return libsbml


def read_sbml(path: Path) -> tuple[Any, list[str]]:
    """The document, and the packages in it that do not change its mathematics."""
    text = _text_of(path)
    _check_xml(text)
    document = _libsbml().readSBMLFromString(text)
    namespaces = document.getNamespaces()
    uris = (namespaces.getURI(k) for k in range(namespaces.getLength() if namespaces else 0))
    packages = {found[1]: uri for uri in uris if (found := re.search(r"/level3/version\d/(\w+)/version", uri))}
    for name, uri in packages.items():
        if name != "distrib" and document.getPackageRequired(uri):
            advice = "flatten the model into one file first" if name == "comp" else "export the model as core SBML"
            raise SbmlError(f"line {document.getLine()}: the package {quoted(name)} is not supported; {advice}")
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in RULES_OF_REMARKS:
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            cause = printable(f"{error.getShortMessage()}. {detail}", 400)
            raise SbmlError(f"line {error.getLine()}: not valid SBML: {cause}")
    if document.getLevel() < 2 or not document.getModel():
        raise SbmlError("it has no model of SBML's level 2 or 3; save it as one of those")
    return document, sorted(packages.keys() - {"distrib"})
