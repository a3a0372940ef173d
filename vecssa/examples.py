"""The case studies of Lester (2017), and two classics, as functions that return models.

Mass action has no factor 1/2 here, as in the thesis.

Examples
--------
>>> import vecssa as vs
>>> list(vs.examples.gene_network().species)
['M', 'P', 'D']
"""

from __future__ import annotations

import numpy as np

from vecssa.model.grid import Grid
from vecssa.model.model import Model
from vecssa.model.reaction import Reaction
from vecssa.model.space import SpatialModel

__all__ = [
    "biased_diffusion",
    "diffusion",
    "dimerisation",
    "fisher_kpp",
    "gene_network",
    "growth",
    "logistic",
    "lotka_volterra",
    "mapk",
    "michaelis_menten",
    "schloegl",
]


def _mass_action(name: str, species: dict[str, int], **reactions: tuple[str, float]) -> Model:
    """A model in which each keyword names both a reaction and its rate constant."""
    return Model(
        species,
        [Reaction(equation, rate=key, name=key) for key, (equation, _) in reactions.items()],
        {key: rate for key, (_, rate) in reactions.items()},
        name=name,
    )


def logistic() -> Model:
    """Case study 1: logistic growth of `A` from 50 towards 1,000. The thesis runs it to time 3."""
    return _mass_action("logistic", {"A": 50}, birth=("A -> 2 A", 10), competition=("2 A -> A", 0.01))


def gene_network() -> Model:
    """Case study 2: mRNA `M`, protein `P` and its dimer `D`. The thesis runs it to time 1."""
    return _mass_action(
        "gene_network",
        {"M": 0, "P": 0, "D": 0},
        transcription=("-> M", 25),
        translation=("M -> M + P", 1000),
        dimerisation=("2 P -> D", 0.001),
        mrna_decay=("M ->", 0.1),
        protein_decay=("P ->", 1),
    )


def fisher_kpp() -> SpatialModel:
    """Case study 3: a wave of `A` that spreads from the first of 101 voxels. The thesis runs it to time 25."""
    reactions = [Reaction("A -> 2 A", rate="birth", name="birth")]
    reactions.append(Reaction("2 A -> A", rate="competition", name="competition"))
    local = Model({"A": 0}, reactions, {"birth": 1, "competition": 0.01, "d": 0.1}, name="fisher_kpp")
    return SpatialModel(local, Grid(101), jumps={"A": "d"}, initial={"A": 10_000 * (np.arange(101) == 0)})


def mapk() -> Model:
    """Case study 4: a MAP kinase cascade whose output is `K_PP`. The thesis runs it to time 250.

    This is not the model of the thesis's Tables 3.6 and 3.7, which cannot give the value printed beside
    them. It is a reconstruction that does: counts and Michaelis constants are ten times as large, the
    constants of reactions 5, 7 and 9 are 150, and each phosphorylation is multiplied by its kinase.
    """
    species = {"KKK": 900, "KKK_P": 100, "KK": 2800, "KK_P": 100, "KK_PP": 100}
    species |= {"K": 2800, "K_P": 100, "K_PP": 100}
    steps = [
        ("KKK", "KKK_P", 2.5, 100, ""),
        ("KKK_P", "KKK", 0.25, 80, ""),
        ("KK", "KK_P", 0.025, 150, "KKK_P * "),
        ("KK_P", "KK", 0.75, 150, ""),
        ("KK_P", "KK_PP", 0.025, 150, "KKK_P * "),
        ("KK_PP", "KK_P", 0.75, 150, ""),
        ("K", "K_P", 0.025, 150, "KK_PP * "),
        ("K_P", "K", 0.5, 150, ""),
        ("K_P", "K_PP", 0.025, 150, "KK_PP * "),
        ("K_PP", "K_P", 0.5, 150, ""),
    ]
    reactions = []
    parameters: dict[str, float] = {}
    for j, (source, target, alpha, beta, kinase) in enumerate(steps, start=1):
        law = f"alpha{j} * {kinase}{source} / ({source} + beta{j})"
        reactions.append(Reaction(f"{source} -> {target}", propensity=law, name=f"R{j}"))
        parameters |= {f"alpha{j}": alpha, f"beta{j}": beta}
    return Model(species, reactions, parameters, name="mapk")


def dimerisation() -> Model:
    """Case study 5: a stiff start, then slow conversion into `S3`. The thesis runs it to time 30."""
    return _mass_action(
        "dimerisation",
        {"S1": 100_000, "S2": 0, "S3": 0},
        decay=("S1 ->", 1),
        conversion=("S2 -> S3", 1 / 25),
        binding=("2 S1 -> S2", 1 / 500),
        unbinding=("S2 -> 2 S1", 1 / 2),
    )


def growth() -> Model:
    """Case study 6: activity that grows by orders of magnitude. The thesis asks for `S3` at time 100."""
    return _mass_action(
        "growth",
        {"S1": 1, "S2": 5, "S3": 0},
        inflow=("-> S1", 1 / 4),
        birth=("S1 + S2 -> S1 + 2 S2", 1 / 2),
        competition=("2 S2 -> S2", 1 / 50),
        production=("2 S2 -> 2 S2 + S3", 1 / 10_000),
    )


def lotka_volterra() -> Model:
    """Case study 7: predator `A` and prey `B`. The thesis runs it to time 3."""
    return _mass_action(
        "lotka_volterra",
        {"A": 1200, "B": 1200},
        death=("A ->", 10),
        predation=("A + B -> 2 A", 0.01),
        birth=("B -> 2 B", 10),
    )


def _production(name: str, jumps: str | tuple[str, str], **rates: float) -> SpatialModel:
    production = Reaction("2 S1 -> 2 S1 + S2", rate="r", name="production")
    local = Model({"S1": 0, "S2": 0}, [production], {"r": 0.01, **rates}, name=name)
    return SpatialModel(local, Grid(101), jumps={"S1": jumps}, initial={"S1": 250 * (np.arange(101) == 50)})


def diffusion() -> SpatialModel:
    """Case study 8: `S1` spreads from the middle of 101 voxels, and pairs of it make `S2`, up to time 50."""
    return _production("diffusion", "d", d=1)


def biased_diffusion() -> SpatialModel:
    """Case study 9: `diffusion`, with jumps to the left at `dl` and to the right at `dr`."""
    return _production("biased_diffusion", ("dl", "dr"), dl=3.5, dr=1)


def schloegl() -> Model:
    """Schlögl's bistable `X`, with customary constants: by time 4 its law has two peaks."""
    return _mass_action(
        "schloegl",
        {"X": 250},
        autocatalysis=("2 X -> 3 X", 0.015),
        reversal=("3 X -> 2 X", 1e-4 / 6),
        inflow=("-> X", 200),
        outflow=("X ->", 3.5),
    )


def michaelis_menten() -> Model:
    """Enzyme `E` turns substrate `S` into product `P`, with customary constants, in about 50 time units."""
    return _mass_action(
        "michaelis_menten",
        {"S": 301, "E": 120, "ES": 0, "P": 0},
        binding=("E + S -> ES", 0.00166),
        unbinding=("ES -> E + S", 1e-4),
        catalysis=("ES -> E + P", 0.1),
    )
