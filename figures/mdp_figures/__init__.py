"""Plots of solutions and verdicts. This is `structmdp.figures`: every name here is public."""

# isort: off
# Policies, curves and papers' figures
from mdp_figures.curves import Curves as Curves
from mdp_figures.curves import Series as Series
from mdp_figures.heatmap import PolicyGrid as PolicyGrid
from mdp_figures.heatmap import policy_grid as policy_grid
from mdp_figures.heatmap import policy_map as policy_map
from mdp_figures.paper import PaperFigure as PaperFigure
from mdp_figures.page import report as report
from mdp_figures.style import save as save
from mdp_figures.sweep import sweep_plot as sweep_plot

# Indices and trade-offs
from mdp_figures.indices import index_curves as index_curves
from mdp_figures.indices import passive_sets as passive_sets
from mdp_figures.tradeoff import tradeoff_curve as tradeoff_curve

# Structure
from mdp_figures.claims import claim_map as claim_map
from mdp_figures.structure import action_gap as action_gap
from mdp_figures.structure import counterexample_map as counterexample_map
from mdp_figures.structure import switching_curve as switching_curve
from mdp_figures.structure import value_surface as value_surface
