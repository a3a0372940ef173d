"""Units: whether a file's amounts are molecule counts or moles, and labels for plots."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from vecssa.errors import LARGEST_COUNT, ModelError, positive_number, shorten
from vecssa.formats.document import libsbml

AVOGADRO = 6.02214076e23
TIME_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": AVOGADRO}
_ABBREVIATIONS = {"second": "s", "mole": "mol", "litre": "L", "liter": "L", "metre": "m", "item": "molecules"}
_PREFIXES = {1.0: "", 1e-3: "m", 1e-6: "µ", 1e-9: "n", 1e-12: "p", 1e-15: "f"}
_SMALLEST_PLAIN_SIZE = 1e-9  # a compartment below this is a real volume in litres


@dataclass(frozen=True)
class Scale:
    """The molecules in one unit of each species' amount, and the firings in one unit of a kinetic law."""

    species: Mapping[str, float]
    extent: float
    rounds: bool = False
    remark: str = ""


def check_choice(amounts: object) -> str | float:
    if not isinstance(amounts, str):
        return positive_number(amounts, "amounts")
    if amounts not in ("auto", "counts", "moles"):
        raise ModelError(
            f"amounts must be 'auto', 'counts', 'moles' or a number of molecules, not {shorten(amounts)}."
        )
    return amounts


def is_whole(value: float) -> bool:
    """Whole but for rounding error. The test is relative: 5e-22 mol is not 0."""
    return math.isfinite(value) and math.isclose(value, round(value), rel_tol=1e-12)


def choose_scale(
    model: Any,
    species: Mapping[str, Any],
    starts: Mapping[str, float],
    smallest_size: float,
    choice: str | float,
) -> Scale:
    """Decide what the amounts mean, from the `starts` of the species that reactions change."""
    if not isinstance(choice, str):
        remark = f"One unit of amount was read as {choice:g} molecule(s), and counts were rounded."
        return Scale(dict.fromkeys(species, choice), choice, True, remark)
    units = {name: substance_unit(model, element) for name, element in species.items()}
    declared = {name: _molecules_in(model, unit) for name, unit in units.items()}
    molar = next((units[name] for name, factor in declared.items() if (factor or 1) != 1), None)
    fractions = [name for name, amount in starts.items() if not is_whole(amount)]
    counts = Scale(dict.fromkeys(species, 1.0), 1.0)
    if choice == "moles":
        return _converted(model, units, declared if molar else dict.fromkeys(species, AVOGADRO), molar)
    if choice == "auto" and molar:
        all_empty = not any(starts.values()) and smallest_size < _SMALLEST_PLAIN_SIZE
        if not fractions and not all_empty:
            remark = (
                f"The file's unit of amount is {unit_label(model, molar)}, but its initial amounts are whole "
                "numbers, so they were read as molecule counts. Pass amounts='counts' to confirm this, or "
                "amounts='moles' to convert them."
            )
            return Scale(counts.species, 1.0, False, remark)
        if all(amount * (declared[name] or 1) <= LARGEST_COUNT for name, amount in starts.items()):
            return _converted(model, units, declared, molar)
    if fractions:
        name = fractions[0]
        too_many = molar and choice == "auto"
        raise ModelError(
            f"The initial amount of {name} is {starts[name]:.12g}, which is not a whole number of molecules"
            + (", and read as moles the amounts pass the limit of 2^53 molecules. " if too_many else ". ")
            + "Say how many molecules one unit of amount is, as in amounts=1000 (amounts=1 just rounds)"
            + ("." if too_many else ", or pass amounts='moles'.")
        )
    return counts


def _converted(
    model: Any, units: Mapping[str, str], declared: Mapping[str, float | None], molar: str | None
) -> Scale:
    usual = _molecules_in(model, molar or "mole") or AVOGADRO
    for name, factor in declared.items():
        if factor is None and units[name]:
            raise ModelError(
                f"The amount of {name} is in {unit_label(model, units[name])}, which cannot be converted to "
                "molecules. Say how many molecules one unit of amount is, as in amounts=1000."
            )
    factors = {name: factor or usual for name, factor in declared.items()}
    # Without a conversion factor, SBML adds a law's number to an amount as it stands, whatever the units.
    extent = usual
    if molar and (model.isSetConversionFactor() or any(s.isSetConversionFactor() for s in model.species)):
        extent = _molecules_in(model, model.getExtentUnits()) or usual
    remark = (
        f"Amounts were converted from {unit_label(model, molar or 'mole')} to molecules, and rounded. Pass "
        "amounts='moles' to confirm this, or the number of molecules in one unit of amount."
    )
    return Scale(factors, extent, True, remark)


def substance_unit(model: Any, species: Any) -> str:
    return species.getSubstanceUnits() or (model.getSubstanceUnits() if model.getLevel() > 2 else "substance")


def _factors(model: Any, unit: str) -> list[tuple[str, float, float]]:
    """A unit as a product of (multiplier * kind) ** exponent."""
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return [("mole" if unit == "substance" else unit, 1.0, 1.0)]
    factors = []
    for part in definition.getListOfUnits():
        multiplier, exponent = (
            1.0 if math.isnan(x) else x for x in (part.multiplier, part.getExponentAsDouble())
        )
        scale = part.getScale() if abs(part.getScale()) < 300 else 0  # a missing scale reads as a huge one
        factors.append((libsbml().UnitKind_toString(part.getKind()), multiplier * 10.0**scale, exponent))
    return factors


def _molecules_in(model: Any, unit: str) -> float | None:
    factors = _factors(model, unit)
    if not factors or any(kind not in _MOLECULES or exponent != 1 for kind, _, exponent in factors):
        return None
    return math.prod(_MOLECULES[kind] * multiplier for kind, multiplier, _ in factors)


def unit_label(model: Any, unit: str) -> str:
    """Such as 'min', 'nmol' or 'L mol^-1 s^-1'."""
    parts = []
    for kind, multiplier, exponent in _factors(model, unit):
        symbol, multiplier = _ABBREVIATIONS.get(kind, kind), float(f"{multiplier:.12g}")
        times = {seconds: name for name, seconds in TIME_UNITS.items()} if kind == "second" else {}
        if multiplier in times:
            symbol = times[multiplier]
        elif multiplier == 1 or (multiplier in _PREFIXES and len(symbol) <= 3):
            symbol = _PREFIXES[multiplier] + symbol
        else:
            symbol = f"({multiplier:g} {symbol})"
        parts.append(symbol if exponent == 1 else f"{symbol}^{exponent:g}")
    return " ".join(parts) or unit
