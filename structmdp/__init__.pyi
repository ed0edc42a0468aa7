# The public names. `__init__.py` reads this file, and imports each on first use.
# isort: off
# Models and solvers
from mdp_core.runtime.errors import AccuracyWarning as AccuracyWarning
from mdp_core.runtime.errors import InputError as InputError
from mdp_core.runtime.errors import ModelError as ModelError
from mdp_core.runtime.errors import TooLargeError as TooLargeError
from mdp_core.model import MDP as MDP
from mdp_core.model import Budget as Budget
from mdp_core.model import Shared as Shared
from mdp_core.model import Coupled as Coupled
from mdp_core.model import Family as Family
from mdp_core.model import Number as Number
from mdp_core.model import Outcomes as Outcomes
from mdp_core.model import as_fraction as as_fraction
from mdp_core.model import build as build
from mdp_core.solvers.pomdp.building import build_beliefs as build_beliefs
from mdp_core.model import build_vectorised as build_vectorised
from mdp_core.model.factored.build import build_factored as build_factored
from mdp_core.model.factored.tabulation import on_arrays as on_arrays
from mdp_core.model.distributions import distribution as distribution
from mdp_core.model import family as family
from mdp_core.model import from_arrays as from_arrays
from mdp_core.model import limits as limits
from mdp_core.solvers.solve import evaluate as evaluate
from mdp_core.solvers.solve import solve as solve
from structmdp.catalogue import builtin as builtin

# Indices, bounds, policies and simulation
from mdp_core.bandits import gittins_indices as gittins_indices
from mdp_core.bandits import partial_indices as partial_indices
from mdp_core.bandits import relaxed_bound as relaxed_bound
from mdp_core.bandits import whittle_indices as whittle_indices
from mdp_core.solvers.solve import solve_constrained as solve_constrained
from mdp_core.solvers.constrained import tradeoff as tradeoff
from mdp_core.bandits.policies import Policy as Policy
from mdp_core.bandits.policies import Step as Step
from mdp_core.experiments.simulation import System as System
from mdp_core.experiments.compare import compare as compare
from mdp_core.bandits.mean_field import mean_field as mean_field
from mdp_core.bandits.mean_field import MeanField as MeanField
from mdp_core.experiments.compare_over import compare_over as compare_over
from mdp_core.experiments.tuning import tune as tune
from mdp_core.experiments.simulation import simulate as simulate

# Exact arithmetic, structure and truncation
from mdp_core.solvers.solve import evaluate_exact as evaluate_exact
from mdp_core.solvers.solve import solve_exact as solve_exact
from mdp_core.solvers.structured.solve import Persists as Persists
from mdp_core.solvers.structured.solve import StructureWarning as StructureWarning
from mdp_core.solvers.structured.solve import solve_structured as solve_structured
from mdp_core.runtime.errors import TruncationWarning as TruncationWarning
from mdp_core.solvers.solve import grow_caps as grow_caps
from mdp_core.parametric.regions import regions as regions
from mdp_core.parametric.sensitivity import sensitivity as sensitivity

# Files, other kinds of model, and sweeps
from mdp_core.solvers.solve import solve_until as solve_until
from mdp_core.model.continuous_time import ContinuousTime as ContinuousTime
from mdp_core.model.continuous_time import SemiMarkov as SemiMarkov
from mdp_core.io.file_formats import read_model as read_model
from mdp_core.io.parameter_files import read_params as read_params
from mdp_core.io.cassandra.reader import read_pomdp as read_pomdp
from mdp_core.io.file_formats import write_model as write_model
from mdp_core.io.result_tables import write_table as write_table
from mdp_core.io.toolboxes.gymnasium import from_gymnasium as from_gymnasium
from mdp_core.io.toolboxes.pymdptoolbox import from_pymdptoolbox as from_pymdptoolbox
from mdp_core.io.toolboxes.quantecon import from_quantecon as from_quantecon
from mdp_core.io.toolboxes.gymnasium import to_gymnasium as to_gymnasium
from mdp_core.io.toolboxes.pymdptoolbox import to_pymdptoolbox as to_pymdptoolbox
from mdp_core.io.toolboxes.quantecon import to_quantecon as to_quantecon
from mdp_core.io.saved.solutions import load_solution as load_solution
from mdp_core.io.saved.solutions import save_solution as save_solution
from mdp_core.io.saved.checkpoints import solve_with_checkpoint as solve_with_checkpoint
from mdp_core.io.queries.answer import solve_query as solve_query
from mdp_core.experiments.sweeps import Executor as Executor
from mdp_core.experiments.sweeps.sweep import sweep as sweep

# Results
from mdp_core.solvers.results.evaluation import Evaluation as Evaluation
from mdp_core.solvers.results.marginal import Marginal as Marginal
from mdp_core.solvers.results.solution import Solution as Solution
from mdp_core.solvers.results.exact import ExactEvaluation as ExactEvaluation
from mdp_core.solvers.results.exact import ExactSolution as ExactSolution
from mdp_core.solvers.results.constrained import ConstrainedSolution as ConstrainedSolution
from mdp_core.solvers.results.policy import PolicyTable as PolicyTable
from mdp_core.problem.stopping import Stop as Stop
from mdp_core.truncation import Truncation as Truncation
from mdp_core.solvers.structured.solve import StructuredSolution as StructuredSolution
from mdp_core.solvers.constrained.tradeoff_curve import Tradeoff as Tradeoff
from mdp_core.bandits import Indices as Indices
from mdp_core.bandits import PartialIndices as PartialIndices
from mdp_core.bandits import Relaxation as Relaxation
from mdp_core.experiments.comparison import Comparison as Comparison
from mdp_core.experiments.tuning import Tuning as Tuning
from mdp_core.experiments.simulation import Simulation as Simulation
from mdp_core.parametric.regions import Regions as Regions
from mdp_core.parametric.sensitivity import Sensitivity as Sensitivity
from mdp_core.io.queries.answer import QueryAnswer as QueryAnswer

# Plots, policies and checks
from . import figures as figures
from . import kernels as kernels
from . import parameters as parameters
from . import learning as learning
from . import policies as policies
from . import verify as verify

__version__: str
