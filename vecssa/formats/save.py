"""`save_model`: a Model as SBML Level 3 Version 2.

The XML is built here because libSBML writes numbers to 15 digits, and they must come back unchanged.
"""

from __future__ import annotations

import gzip
import math
import os
import re
import secrets
import shutil
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from vecssa.errors import ModelError, shorten, warn
from vecssa.formats.amounts import TIME_UNITS
from vecssa.formats.distrib import DISTRIB, SYMBOLS, is_native
from vecssa.formats.document import LONGEST_CHAIN, MATHML
from vecssa.formats.events import firing_order
from vecssa.formats.mathml import ELEMENTS, STAND_INS
from vecssa.formats.names import DISCRETE_FRAMEWORK, sbml_id, unused
from vecssa.formats.repeats import MARK, as_windows, repeats_at_instants
from vecssa.model.draws import DRAWS
from vecssa.model.event import Rule
from vecssa.model.expression import ONE, TIME, ZERO, Call, Expression, Number, Symbol, names_in
from vecssa.model.model import Model
from vecssa.model.reaction import Channel
from vecssa.model.table import Table

_ELEMENT_OF = {function: element for element, function in ELEMENTS.items()} | {
    **{"neg": "minus", "sqrt": "root", "log10": "log", "log2": "log"}
}
_SPELT_OUT = {"millisecond": "ms", "second": "s", "sec": "s", "minute": "min", "hour": "h", "day": "d"}


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as SBML Level 3 Version 2, from which `load_model` gives back an equal model.

    Each direction of a reaction becomes an irreversible reaction whose kinetic law is its whole propensity.
    A file that is already there is replaced only once the new one is complete.

    Parameters
    ----------
    model : Model
        It must have no delay, burst or `Table`, which SBML cannot express. Flows become rate rules, and draws
        in events use the distrib package.
    path : str or path
        The file is gzipped if its name ends in ``.gz``.

    Examples
    --------
    >>> import vecssa as vs
    >>> vs.save_model(vs.examples.gene_network(), "gene.xml")
    >>> list(vs.load_model("gene.xml").species)
    ['M', 'P', 'D']
    """
    if not isinstance(model, Model):
        space = f" on a {type(model.grid).__name__}. Save its .model" if hasattr(model, "grid") else ""
        raise ModelError(f"save_model writes a well-mixed vs.Model, not a {type(model).__name__}{space}.")
    model.check_well_mixed()
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"save_model needs the path of a file, not {shorten(path)}.")
    name = os.fspath(path).lower()
    if name.removesuffix(".gz").endswith((".ant", ".antimony")):
        raise ModelError("save_model writes SBML, not Antimony. Give the file the suffix .xml.")
    root = _Writer(model).document()
    indent(root)
    data = b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode").encode() + b"\n"
    _replace_file(path, gzip.compress(data, mtime=0) if name.endswith(".gz") else data)


def _replace_file(path: str | os.PathLike[str], data: bytes) -> None:
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.parent / f".vecssa-{secrets.token_hex(8)}.tmp"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise ModelError(f"Cannot write {os.fspath(path)!r}: it is read-only, or not a file.")
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise ModelError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from error
    finally:
        if os.path.exists(draft):
            draft.unlink()


def _add(parent: Element, tag: str, **attributes: str | float | bool | None) -> Element:
    spelt = {key: _spell(value) for key, value in attributes.items() if value is not None}
    return SubElement(parent, tag, spelt)


def _spell(value: str | float | bool) -> str:
    if isinstance(value, str):  # XML has no way to hold these characters
        return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", value)
    return repr(value).lower().removesuffix(".0")


class _Writer:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.ids = {name: sbml_id(name) for name in (*model.species, *model.parameters, *model.observables)}
        self.taken = set(self.ids.values())
        if len(self.taken) < len(self.ids):
            raise ModelError("Two names are alike once spelt in ASCII, as SBML needs. Use model.rename.")
        self.stand_ins: dict[str, str] = {}
        self.has_drawn = False

    def fresh(self, wanted: str) -> str:
        self.taken.add(identifier := unused(wanted, self.taken))
        return identifier

    def named(self, parent: Element, tag: str, name: str, **attributes: str | float | bool) -> None:
        identifier = self.ids[name]
        _add(parent, tag, id=identifier, name=None if identifier == name else name, **attributes)

    def document(self) -> Element:
        model = self.model
        root = Element("sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2")
        body = _add(root, "model", name=model.name, substanceUnits="item", extentUnits="item")
        body.set("sboTerm", f"SBO:{DISCRETE_FRAMEWORK:07}")
        functions, units, compartments, species, parameters, rules, reactions, events = (
            _add(body, f"listOf{kind}")
            for kind in (
                *("FunctionDefinitions", "UnitDefinitions", "Compartments", "Species"),
                *("Parameters", "Rules", "Reactions", "Events"),
            )
        )
        self.time_unit(body, units)
        home = self.fresh("compartment")
        _add(compartments, "compartment", id=home, spatialDimensions=3, size=model.volume, constant=True)
        flags = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
        for name, count in model.species.items():
            self.named(species, "species", name, compartment=home, initialAmount=count, **flags)
        assigned = {*model.flows, *(target for rule in model.rules for target, _ in rule.assignments)}
        for name, value in model.parameters.items():
            if isinstance(value, Table):
                raise ModelError(
                    f"{name} is a Table, which SBML has no form for. Give it in the call's parameters=."
                )
            self.named(parameters, "parameter", name, value=value, constant=name not in assigned)
        for name, definition in model.definitions.items():
            self.named(parameters, "parameter", name, constant=False)
            self.math(_add(rules, "assignmentRule", variable=self.ids[name]), definition)
        for name, law in model.flow_laws.items():
            self.math(_add(rules, "rateRule", variable=self.ids[name]), law)
        for position, channel in enumerate(model.channels, start=1):
            self.reaction(reactions, self.fresh(f"reaction{position}"), channel)
        # SBML leaves the order of events open, or makes it random, unless all their priorities differ.
        priorities = [rule.priority for rule in model.rules]
        ranks = {place: len(priorities) - turn for turn, place in enumerate(firing_order(priorities))}
        for place, rule in enumerate(model.rules):
            rank = ranks[place] if len(set(priorities)) < len(priorities) else None
            self.event(events, self.fresh(f"event{place + 1}"), rule, rank)
        for function, identifier in self.stand_ins.items():
            definition_body = _add(self.math(_add(functions, "functionDefinition", id=identifier)), "lambda")
            arguments = sorted(names_in(STAND_INS[function]))
            for argument in arguments:
                _add(_add(definition_body, "bvar"), "ci").text = argument
            self.formula(definition_body, STAND_INS[function], {argument: argument for argument in arguments})
        body[:] = [listing for listing in body if len(listing)]
        if self.has_drawn:
            root.attrib |= {"xmlns:distrib": DISTRIB, "distrib:required": "true"}
        return root

    def time_unit(self, body: Element, definitions: Element) -> None:
        label = self.model.units.get("time", "").lower()
        label = _SPELT_OUT.get(label.removesuffix("s"), label)
        if label in TIME_UNITS:
            body.set("timeUnits", "second" if label == "s" else label)
            if label != "s":
                parts = _add(_add(definitions, "unitDefinition", id=label), "listOfUnits")
                _add(parts, "unit", kind="second", exponent=1, scale=0, multiplier=TIME_UNITS[label])

    def reaction(self, parent: Element, identifier: str, channel: Channel) -> None:
        if channel.delay != ZERO:
            raise ModelError(
                f"The reaction {shorten(channel.label)} has a delay, which SBML cannot express. Remove the "
                "delay, or keep the model as Python code."
            )
        if channel.burst != ONE:
            raise ModelError(
                f"The reaction {shorten(channel.label)} has a burst, which SBML cannot express. Write it with a "
                "short-lived intermediate, or keep the model as Python code."
            )
        element = _add(parent, "reaction", id=identifier, name=channel.label, reversible=False)
        for tag, side in (("listOfReactants", channel.reactants), ("listOfProducts", channel.products)):
            listing = _add(element, tag)
            for name, count in side:
                _add(listing, "speciesReference", species=self.ids[name], stoichiometry=count, constant=True)
        listing, own = _add(element, "listOfModifiers"), dict(channel.reactants + channel.products)
        for name in sorted(names_in(channel.propensity) - own.keys()):
            if name in self.model.species:
                _add(listing, "modifierSpeciesReference", species=self.ids[name])
        element[:] = [listing for listing in element if len(listing)]
        self.math(_add(element, "kineticLaw"), channel.propensity)

    def event(self, parent: Element, identifier: str, rule: Rule, rank: int | None) -> None:
        element = _add(parent, "event", id=identifier, name=rule.label, useValuesFromTriggerTime=False)
        trigger = as_windows(rule.trigger, self.model)
        if repeats_at_instants(trigger):
            warn(
                f"The condition of event {shorten(rule.label)} holds only at instants. load_model reads it back, "
                "but other simulators may never fire it. For them, use a condition such as 'time >= next', and "
                "let the event move next on."
            )
        if rank is not None or trigger != rule.trigger:
            annotation = _add(element, "annotation")
            if rank is not None:
                _add(annotation, "ownPriority", xmlns="urn:vecssa").text = _spell(rule.priority)
            if trigger != rule.trigger:
                _add(annotation, "repeats", xmlns=MARK)
        self.math(_add(element, "trigger", initialValue=not rule.at_start, persistent=True), trigger)
        if rule.priority or len(self.model.rules) > 1:
            self.math(_add(element, "priority"), Number(rule.priority if rank is None else float(rank)))
        if rule.assignments:
            listing = _add(element, "listOfEventAssignments")
            for target, value in rule.assignments:
                self.math(_add(listing, "eventAssignment", variable=self.ids[target]), value)

    def math(self, parent: Element, node: Expression | None = None) -> Element:
        element = _add(parent, "math", xmlns=MATHML)
        if node is not None:
            self.formula(element, node, self.ids)
        return element

    def formula(self, parent: Element, node: Expression, ids: Mapping[str, str]) -> None:
        if node == TIME:
            address = "http://www.sbml.org/sbml/symbols/time"
            _add(parent, "csymbol", encoding="text", definitionURL=address).text = "time"
        elif isinstance(node, Symbol):
            _add(parent, "ci").text = ids[node.name]
        elif isinstance(node, Number):
            _number(parent, node.value)
        elif node.function == "where":
            condition, then, otherwise = node.arguments
            piece = _add(piecewise := _add(parent, "piecewise"), "piece")
            self.formula(piece, then, ids)
            self.formula(piece, condition, ids)
            self.formula(_add(piecewise, "otherwise"), otherwise, ids)
        else:
            application = self.operator(parent, node)
            for argument in node.arguments:
                self.formula(application, argument, ids)

    def operator(self, parent: Element, node: Call) -> Element:
        if len(node.arguments) > LONGEST_CHAIN:
            raise ModelError(
                f"A formula has more than {LONGEST_CHAIN:,} terms, too many for libSBML to read."
            )
        application, function = _add(parent, "apply"), node.function
        if function in DRAWS and is_native(node):
            self.has_drawn = True
            _add(application, "csymbol", encoding="text", definitionURL=SYMBOLS + function).text = function
        elif function in STAND_INS:
            if function not in self.stand_ins:
                self.stand_ins[function] = self.fresh(f"{function}_of")
            _add(application, "ci").text = self.stand_ins[function]
        else:
            _add(application, _ELEMENT_OF[function])
        if function == "log2":
            _number(_add(application, "logbase"), 2.0)
        return application


def _number(parent: Element, value: float) -> None:
    if math.isnan(value):
        _add(parent, "notanumber")
    elif math.isinf(value):
        if value < 0:
            _add(parent := _add(parent, "apply"), "minus")
        _add(parent, "infinity")
    elif "e" in (text := _spell(value)) and float(f"{value:.14e}") == value:
        # A longer mantissa would be rounded once on its own, and again with its exponent.
        element = _add(parent, "cn", type="e-notation")
        element.text, _, exponent = text.partition("e")
        _add(element, "sep").tail = str(int(exponent))
    else:
        _add(parent, "cn").text = format(Decimal(text), "f")
