"""Ha, Inventory Rationing in a Make-to-Stock Production System with Several Demand Classes and
Lost Sales: a model whose action has named parts."""

from itertools import product
from typing import NamedTuple

import structmdp as sm


class Shelf(NamedTuple):
    stock: int


class Control(NamedTuple):
    produce: bool
    serve1: bool
    serve2: bool


@sm.family(caps={"stock": "cap"})
def rationing(penalty=10, cap=20):
    def actions(s):
        every = (Control(*own) for own in product([False, True], repeat=3))
        return [a for a in every if s.stock > 0 or not (a.serve1 or a.serve2)]

    def events(s, a):
        yield 1, Shelf(min(s.stock + a.produce, cap)), 0
        yield 0.6, Shelf(s.stock - a.serve1), 100 * (not a.serve1)
        yield 0.6, Shelf(s.stock - a.serve2), penalty * (not a.serve2)

    return sm.ContinuousTime(Shelf(0), actions, events, lambda s, a: s.stock)
