"""Small SBML documents, written out by hand so that tests can bend them."""

import re
import warnings

import numpy as np
import pytest

from vecssa.formats import load_model
from vecssa.model.expression import evaluate

libsbml = pytest.importorskip("libsbml")

CELL = '<compartment id="cell" size="1" spatialDimensions="3" constant="true"/>'
_ADDRESSES = {2: "level2/version4", 3: "level3/version2/core"}


def math(formula):
    """MathML for an infix formula. MathML itself is only wrapped."""
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return re.sub(r"<\?xml.*?>", "", libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)))


def species(name, amount=10, **attributes):
    given = {"compartment": "cell", "initialAmount": amount, "hasOnlySubstanceUnits": "true"} | attributes
    spelt = " ".join(f'{key}="{value}"' for key, value in given.items() if value is not None)
    return f'<species id="{name}" {spelt}/>'


def parameters(**values):
    return "".join(f'<parameter id="{name}" value="{value}"/>' for name, value in values.items())


def reaction(law, takes='species="X"', gives=None, attributes='id="R" reversible="false"', local=""):
    sides = "".join(
        f"<listOf{side}><speciesReference {reference}/></listOf{side}>"
        for side, reference in (("Reactants", takes), ("Products", gives))
        if reference
    )
    return f"<reaction {attributes}>{sides}<kineticLaw>{math(law)}{local}</kineticLaw></reaction>"


def sbml(level=3, root="", model='substanceUnits="item"', **lists):
    """A document whose lists are given by keyword. By default, ten molecules of X in a cell decay."""
    lists = {"Compartments": CELL, "Species": species("X"), "Reactions": reaction("X")} | lists
    body = "".join(f"<listOf{kind}>{items}</listOf{kind}>\n" for kind, items in lists.items() if items)
    version = 2 if level == 3 else 4
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/{_ADDRESSES[level]}" '
        f'level="{level}" version="{version}" {root}>\n'
        f'<model id="m" {model if level == 3 else ""}>\n{body}</model>\n</sbml>\n'
    )


def quietly(source, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return load_model(source, **keywords)


def propensities(model, **changes):
    given = {**model.species, **model.parameters, "time": 0, **changes}
    values = {name: np.float64(value) for name, value in given.items()}
    return [float(evaluate(channel.propensity, values)) for channel in model.channels]
