"""Later stages on a scenario tree, as arrays: risk measures, recourse oracles and extensive forms."""

from .binary_links import with_binary_links
from .later_stages import Decision, LaterStages, Layer, Templated, Witness, Work
from .recourse_term import RecourseTerm, first_stage, recourse_of, with_recourse
from .response import best_response, refine, worst_leaf
from .risk import (
    Ambiguity,
    CVaR,
    Divergence,
    Expectation,
    Moments,
    Outcomes,
    RiskMeasure,
    UserRisk,
    Wasserstein,
    WorstCase,
    as_measure,
)
from .scenario_tree import NEVER, ScenarioNode, ScenarioSet, ScenarioTree
from .switched_links import with_switches

__all__ = [
    "NEVER",
    "Ambiguity",
    "CVaR",
    "Decision",
    "Divergence",
    "Expectation",
    "LaterStages",
    "Layer",
    "Moments",
    "Outcomes",
    "RecourseTerm",
    "RiskMeasure",
    "ScenarioNode",
    "ScenarioSet",
    "ScenarioTree",
    "Templated",
    "UserRisk",
    "Wasserstein",
    "Witness",
    "Work",
    "WorstCase",
    "as_measure",
    "best_response",
    "first_stage",
    "recourse_of",
    "refine",
    "with_binary_links",
    "with_recourse",
    "with_switches",
    "worst_leaf",
]
