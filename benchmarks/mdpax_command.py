"""mdpax on its own problems: `perishable LIFE LEAD` or `two-products` prints the answer, and the
seconds that it took after the imports and JAX's start."""

import sys
import time

import jax
from mdpax.problems.perishable_inventory.de_moor_single_product import DeMoorSingleProductPerishable
from mdpax.problems.perishable_inventory.hendrix_two_product import HendrixTwoProductPerishable
from mdpax.solvers.relative_value_iteration import RelativeValueIteration
from mdpax.solvers.value_iteration import ValueIteration

jax.config.update("jax_enable_x64", True)
jax.numpy.zeros(1).block_until_ready()
began = time.perf_counter()
if sys.argv[1] == "perishable":
    life, lead = map(int, sys.argv[2:])
    problem = DeMoorSingleProductPerishable(
        max_useful_life=life, lead_time=lead, issue_policy="lifo"
    )
    solver = ValueIteration(problem, gamma=0.99, epsilon=1.5e-4, verbose=0)  # 1e-7 of the value
    solver.solve(max_iterations=5000)
    seconds = time.perf_counter() - began
    # It stops on the span, so its values lack a constant: one more backup finds that.
    before = solver.values
    after = solver.solve(max_iterations=1).values
    print(-float(before[0] + (after - before).mean() / 0.01), seconds)
else:
    solver = RelativeValueIteration(HendrixTwoProductPerishable(), epsilon=4.5e-7, verbose=0)
    print(float(solver.solve(max_iterations=5000).info.gain), time.perf_counter() - began)
