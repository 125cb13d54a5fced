"""Look over the XML before libsbml does, which would expand entities and recurse without a limit."""

import re
from xml.parsers import expat

from jaxpop.errors import InputError

# Each is far beyond a model that typed equations can hold, and well within libsbml's stack.
DEEPEST_XML = 300
MOST_ELEMENTS = 200_000
LARGEST_FORMULA = 5_000  # elements

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ ")
_DESCRIPTIVE_PACKAGES = ("layout", "render", "groups")


def screen(text: str, title: str) -> None:
    """Refuse what is not plain SBML core of a moderate size."""
    try:
        _Screen(title).parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(
            f"{title}, line {error.lineno}: this is not valid XML: {expat.ErrorString(error.code)}. Correct it, or "
            "export the model again as SBML."
        ) from None


class _Screen:
    def __init__(self, title: str) -> None:
        self.title = title
        self.open: list[str] = []
        self.elements = 0
        self.in_formula = 0
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = lambda _: self.open.pop()

    def error(self, message: str) -> InputError:
        return InputError(f"{self.title}, line {self.parser.CurrentLineNumber}: {message}")

    def doctype(self, *_: object) -> None:
        raise self.error("a DOCTYPE is refused, since its entities could read other files. SBML needs none: remove it.")

    def start(self, qualified: str, attributes: dict[str, str]) -> None:
        tag = qualified.rpartition(" ")[2]
        if not self.open:
            self.check_root(tag, attributes)
        package = _PACKAGE.match(qualified)
        if package and package[1] not in _DESCRIPTIVE_PACKAGES and "annotation" not in self.open:
            raise self.unsupported(package[1])
        self.open.append(tag)
        self.elements += 1
        self.in_formula = self.in_formula + 1 if "math" in self.open[:-1] else 0
        if len(self.open) > DEEPEST_XML:
            raise self.error(f"the XML is nested deeper than the limit of {DEEPEST_XML} levels. Flatten it.")
        if self.elements > MOST_ELEMENTS:
            raise self.error(f"the file passes the limit of {MOST_ELEMENTS:,} XML elements. Use a smaller model.")
        if self.in_formula > LARGEST_FORMULA:
            raise self.error(f"this formula passes the limit of {LARGEST_FORMULA:,} elements. Split it into rules.")

    def check_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise self.error(f"this is XML that starts with {tag!r:.40}, and not SBML. Export the model as SBML.")
        if attributes.get("level", "").strip() == "1":
            raise self.error("SBML Level 1 is not supported. Convert the file to Level 2 or 3.")
        for name, value in attributes.items():
            if name.endswith(" required") and value.strip() in ("true", "1"):
                package = _PACKAGE.match(name)
                raise self.unsupported(package[1] if package else name.rpartition(" ")[0])

    def unsupported(self, package: str) -> InputError:
        return self.error(f"the SBML package {package!r:.80} is not supported. Export the model as plain SBML core.")
