"""From XML text to a flat libSBML document that holds nothing we would have to ignore."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection
from graphlib import CycleError, TopologicalSorter
from itertools import accumulate
from types import ModuleType
from typing import Any, NoReturn
from xml.parsers import expat

from vecssa.errors import ModelError, require, shorten
from vecssa.formats.isolation import convert_apart
from vecssa.model.syntax import NUMBER

# libSBML recurses once for each level of nesting and each term of a sum, and crashes when its stack ends.
DEEPEST_XML = 500
LONGEST_CHAIN = 10_000
LARGEST_EXPANSION = 50_000
MATHML = "http://www.w3.org/1998/Math/MathML"

# Errors that leave the meaning plain: notes, annotations, labels, the order of lists, empty lists.
_HARMLESS = {
    *range(10401, 10405),
    *range(10801, 10806),
    *(10307, 10308, 10309, 10310, 10311, 20202, 20203, 21102, 21103, 21122, 21123, 21205),
    99107,  # a required package that libSBML lacks: the screen has made sure that it is not used
}
_PACKAGE = re.compile(r"/level3/version\d+/(\w+)/version")
_LAWFUL_PACKAGES = {"arrays", "distrib", "dyn", "multi", "qual", "spatial"}  # even if not marked as required
_DESCRIPTIONS = {"annotation", "notes", "listOfUncertainties", "uncertainty"}
_MEANINGFUL_ATTRIBUTES = (
    *(
        "initialAmount",
        "initialConcentration",
        "hasOnlySubstanceUnits",
        "boundaryCondition",
    ),
    *("stoichiometry", "reversible", "size", "volume", "value", "conversionFactor", "substanceUnits"),
    *("initialValue", "persistent", "useValuesFromTriggerTime", "spatialDimensions", "extentUnits"),
)
_INTEGER_TYPE = re.compile(r"""(<(?:\w+:)?cn\b[^<>]{0,200}?\s)type=["']integer["']""")
_INTEGER = re.compile(r"[-+]?[0-9]+")
_NUMBER = re.compile(rf"[-+]?(?:{NUMBER}|inf|nan)", re.IGNORECASE)
_FLATTEN = """
document, options = libsbml.readSBMLFromString(text), libsbml.ConversionProperties()
options.addOption("flatten comp", True)
options.addOption("performValidation", False)
options.addOption("abortIfUnflattenable", "none")
document.getErrorLog().clearLog()
result = document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS and document.toSBML()
complaint = document.getErrorLog().toString()
"""


def libsbml() -> ModuleType:
    return require("libsbml", "sbml", "Reading SBML")


def read_document(text: str) -> Any:
    declaration = re.match(r"\s*<\?xml\s[^>]*>", text)
    if declaration:  # it may name an encoding that no longer applies; line numbers are kept
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    screen = _Screen(text)
    # libSBML holds an integer in 32 bits, and drops any decimals. As reals, they all read right.
    text = _INTEGER_TYPE.sub(r"\1", text).replace("<math>", f'<math xmlns="{MATHML}">')
    document = libsbml().readSBMLFromString(text)
    _check_errors(document)
    if document.getModel() is None:
        raise ModelError("The SBML document holds no <model>.")
    if screen.has_submodels and document.getPlugin("comp") is not None:
        _check_submodels(document)
        failure = "The submodels (package comp) cannot be flattened."
        document = libsbml().readSBMLFromString(convert_apart(libsbml(), _FLATTEN, text, failure))
    return document


def check_infix(formula: str) -> None:
    """Refuse infix text (Level 1, Antimony) whose tree would be too deep for libSBML."""
    depths = accumulate(1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", formula))
    chains = (sum(map(formula.count, operators)) for operators in ("+-", "*/^%", "!&|"))
    if max(depths, default=0) > DEEPEST_XML or max(chains) > LONGEST_CHAIN:
        _refuse_size()


def _refuse_size() -> NoReturn:
    raise ModelError(
        f"The model is nested deeper than the limit of {DEEPEST_XML}, or has a formula of more than "
        f"{LONGEST_CHAIN:,} terms. Simplify it."
    )


class _Screen:
    """One pass over the XML, before libSBML sees it, for whatever could do harm."""

    def __init__(self, text: str) -> None:
        self.has_submodels = False
        self.required: set[str] = set()  # the addresses of packages that change the law if they are used
        self.describing = 0  # open elements whose content only describes the model
        self.open: list[tuple[str, list[int]]] = []  # each open element, and the heights of its children
        self.digits: list[str] = []  # the text of the open <cn>
        self.number_attributes: dict[str, str] = {}
        self.parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.CharacterDataHandler = self.text
        parser.StartDoctypeDeclHandler = self.doctype
        parser.StartElementHandler = self.start
        parser.EndElementHandler = self.end
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            raise ModelError(f"The XML is not well formed, or is cut short: {error}.") from None

    def doctype(self, name: str, system: str | None, public: str | None, has_subset: int) -> None:
        if system or public or has_subset:
            raise ModelError(
                "The XML has a DOCTYPE with entities or an external definition. SBML needs none, and "
                "vecssa never expands or fetches one. Delete the DOCTYPE."
            )

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        if not self.open:
            self.root(tag, attributes)
        self.describing += tag in _DESCRIPTIONS
        if self.open and not self.describing:
            self.check_support(name, attributes)
        if tag == "cn":
            self.number_attributes = attributes
        if tag == "sep" and not self.describing:
            self.check_number(("rational", "e-notation"))
        check_infix(attributes.get("formula", ""))
        self.open.append((tag, []))
        if len(self.open) > DEEPEST_XML:
            _refuse_size()

    def check_support(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        self.has_submodels |= tag == "submodel"
        for address, _, part in (each.rpartition(" ") for each in (name, *attributes)):
            known = _PACKAGE.search(address)
            package = known[1] if known else address
            if address in self.required or package in _LAWFUL_PACKAGES:
                raise ModelError(
                    f"The model uses {shorten(part)} of the SBML package {shorten(package)} at line "
                    f"{self.parser.CurrentLineNumber}, which is not supported. Export it as core SBML."
                )
        if tag == "ListOfReactionRules":
            raise ModelError("This is BioNetGen's XML of rules, not SBML. Load the .net file of its network.")
        if tag == "externalModelDefinition":
            raise ModelError(
                "The model has an externalModelDefinition (package comp), and vecssa never opens a file "
                "that a model points to. Flatten the model into one file first."
            )
        if tag == "reaction" and attributes.get("fast", "").strip().lower() in ("true", "1"):
            reaction = attributes.get("id") or attributes.get("name")
            raise ModelError(
                f'Reaction {shorten(reaction)} is fast="true": fast reactions are not supported. '
                'Give it finite rates and set fast="false".'
            )

    def text(self, characters: str) -> None:
        if self.open[-1][0] == "cn" and not self.describing:
            self.digits.append(characters)

    def check_number(self, types: Collection[str] | None = None) -> None:
        """libSBML stops at what it does not understand, and would read 2,5 as 2."""
        number, self.digits = "".join(self.digits).strip(), []
        kind, line = self.number_attributes.get("type", "real"), self.parser.CurrentLineNumber
        if self.number_attributes.get("base", "10") != "10" or (types and kind not in types):
            raise ModelError(f"The <cn> at line {line} has a base or a <sep/> that SBML does not allow.")
        if len(number) > 2000 or not (_INTEGER if kind == "rational" else _NUMBER).fullmatch(number):
            raise ModelError(f"The <cn> at line {line} holds {shorten(number)}, which is no valid number.")

    def end(self, name: str) -> None:
        tag, heights = self.open.pop()
        if tag == "cn" and not self.describing:
            self.check_number()
        self.describing -= tag in _DESCRIPTIONS
        height = max(heights, default=0) + (len(heights) if tag == "apply" else 1)
        widest = {"piecewise": LONGEST_CHAIN, "lambda": DEEPEST_XML}.get(tag, len(heights))
        if height > LONGEST_CHAIN + DEEPEST_XML or len(heights) > widest:
            _refuse_size()
        if self.open:
            self.open[-1][1].append(height)

    def root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise ModelError(f"The XML is not SBML: it starts with <{tag[:40]}>. Export the model as SBML.")
        for key, value in attributes.items():
            address, _, attribute = key.rpartition(" ")
            if attribute == "required" and value.strip() in ("true", "1") and "/comp/" not in address:
                self.required.add(address)


def _check_errors(document: Any) -> None:
    """Refuse a document of which libSBML could not read some part that matters."""
    for error in map(document.getError, range(document.getNumErrors())):
        if not (error.isError() or error.isFatal()) or error.getErrorId() in _HARMLESS:
            continue
        if error.getPackage() not in ("", "core", "comp"):  # layout and the like: not required, so no law
            continue
        message = " ".join(error.getMessage().split())
        detail = re.split(r"Reference: L\d\S* (?:Sections? [\d.]+)?", message)[-1].strip() or message
        if re.search(r"required attribute|attribute '\w+' is (missing|required)", detail, re.IGNORECASE):
            continue  # Level 2's defaults apply, and an attribute without a default is missed when needed
        stray = re.search(r"Attribute '([^']+)' is not part of", detail)
        if stray and not difflib.get_close_matches(stray[1], _MEANINGFUL_ATTRIBUTES, cutoff=0.75):
            continue
        raise ModelError(f"The SBML is faulty at line {error.getLine()}: {detail[:500]}")


def _check_submodels(document: Any) -> None:
    """Refuse submodels that would flatten to something huge, or never stop."""
    main, plugin = document.getModel(), document.getPlugin("comp")
    models = {each.getId(): each for each in plugin.getListOfModelDefinitions()} | {main.getId(): main}
    uses = {
        name: [submodel.getModelRef() for submodel in model.getPlugin("comp").getListOfSubmodels()]
        for name, model in models.items()
    }
    sizes: dict[str, int] = {}
    depths: dict[str, int] = {}
    try:
        for name in TopologicalSorter(uses).static_order():
            if name not in models:
                raise ModelError(f"A submodel refers to {shorten(name)}, which the file does not define.")
            own = 1 + models[name].getListOfAllElements().getSize()
            sizes[name] = own + sum(sizes[used] for used in uses[name])
            depths[name] = 1 + max((depths[used] for used in uses[name]), default=0)
            if sizes[name] - own > LARGEST_EXPANSION or depths[name] > 50:
                raise ModelError(
                    f"The submodels expand past the limit of {LARGEST_EXPANSION:,} parts or 50 levels."
                )
    except CycleError:
        raise ModelError("The submodels (package comp) contain each other in a circle.") from None
