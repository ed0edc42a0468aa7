"""Plots of solutions and verdicts. This is `structmdp.figures`: every name here is public."""

from mdp_figures.claims import claim_map
from mdp_figures.comparison import comparison_curves, comparison_plot
from mdp_figures.curves import Curves, Series
from mdp_figures.distributions import distribution_curves, distribution_plot
from mdp_figures.heatmap import PolicyGrid, policy_grid, policy_map
from mdp_figures.indices import index_curves, passive_sets
from mdp_figures.page import report
from mdp_figures.paper import PaperFigure
from mdp_figures.phases import phase_diagram
from mdp_figures.regret import regret_curves, regret_plot
from mdp_figures.saving import save
from mdp_figures.structure import action_gap, counterexample_map, switching_curve, value_surface
from mdp_figures.sweep import sweep_plot
from mdp_figures.tradeoff import tradeoff_curve

__all__ = [
    "Curves",
    "PaperFigure",
    "PolicyGrid",
    "Series",
    "action_gap",
    "claim_map",
    "comparison_curves",
    "comparison_plot",
    "counterexample_map",
    "distribution_curves",
    "distribution_plot",
    "index_curves",
    "passive_sets",
    "phase_diagram",
    "policy_grid",
    "policy_map",
    "regret_curves",
    "regret_plot",
    "report",
    "save",
    "sweep_plot",
    "switching_curve",
    "tradeoff_curve",
    "value_surface",
]
