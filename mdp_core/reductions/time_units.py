"""Between the steps of a uniformised model and the user's units of time.

Uniformisation (Lippman, "Applying a new device in the optimization of exponential queuing systems")
leaves a `Clock` on the model. Solvers, results and experiments ask here what it means for them.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP, Model
from mdp_core.model.mdp import with_costs_times
from mdp_core.runtime.numbers import Mask, Number, Vector, as_fraction, short_fraction


def is_uniformised(model: Model) -> bool:
    return model.clock is not None


def is_in_real_time(model: Model) -> bool:
    """Whether its results speak of units of time, and not of steps."""
    return model.clock is not None and model.clock.real_time


def step_rate(model: Model) -> Number:
    """Its steps in a unit of time; 1 in discrete time."""
    return 1 if model.clock is None else model.clock.rate


def lift_rate(model: Model) -> Number:
    """What its relative values are divided by, to be in the user's units."""
    return step_rate(model) if is_in_real_time(model) else 1


def step_discount(model: Model) -> Fraction | None:
    """The discount of one step, to the last digit, if it was uniformised for a discount rate."""
    return None if model.clock is None else model.clock.discount


def discount_rate_of(model: Model, discount: Number | None) -> float | None:
    """The rate that a step's discount stands for, if the model was uniformised for that."""
    clock = model.clock
    return clock.discount_rate if clock is not None and clock.discount == discount else None


def discount_at_rate(model: Model, discount_rate: Number) -> Fraction:
    """The discount of one step, where costs shrink at this rate."""
    rate = as_fraction(step_rate(model))
    return rate / (rate + as_fraction(discount_rate))


def discounted_step_rate(model: Model, discount_rate: Number | None) -> float:
    """A cost per unit of time over this is the discounted cost of a step."""
    if discount_rate is None or model.clock is None:
        return 1.0
    return float(model.clock.rate + discount_rate)


def instant_rows(model: Model) -> Mask | None:
    """The rows that take no time, and stand in with a very short one."""
    return None if model.clock is None else model.clock.instant


def row_durations(model: Model) -> Vector | None:
    """The mean time for which each decision of a semi-Markov model holds."""
    return None if model.clock is None else model.clock.durations


def by_decision(mdp: MDP) -> tuple[MDP, Vector | None]:
    """A uniformised semi-Markov model with one step for each decision, and each row's duration.

    Any other model is returned as it is.
    """
    if mdp.clock is None or (durations := mdp.clock.durations) is None:
        return mdp, None
    p = sp.coo_array(mdp.transitions)
    away = p.col != mdp.row_state[p.row]
    chances = (p.data * (float(mdp.clock.rate) * durations)[p.row])[away]
    stay = (1 - np.bincount(p.row[away], chances, len(durations))).clip(min=0)
    places = np.append(p.row[away], range(len(stay))), np.append(p.col[away], mdp.row_state)
    moves = sp.csr_array((np.append(chances, stay), places), p.shape)
    moves.eliminate_zeros()
    parts = {name: part * durations for name, part in mdp.cost_parts.items()}
    changed = {"transitions": moves, "cost": mdp.cost * durations, "cost_parts": parts}
    made = replace(mdp, **changed, typed=None, clock=None)
    return made, durations if mdp.clock.instant is None else durations * ~mdp.clock.instant


def per_unit_time(mdp: MDP) -> MDP:
    """A discounted uniformised model with its costs as rates, so that a charge is a rate too."""
    if mdp.clock is None or mdp.clock.discount is None:
        return mdp
    steps = short_fraction(mdp.clock.rate) / mdp.clock.discount
    return replace(with_costs_times(mdp, steps), origin=None)
