"""Storm as a command: `FILE CONSTANTS QUERY METHOD...` prints each method's value and seconds.

It imports nothing of the project, and builds only what the query needs.
"""

import json
import sys
import time

import stormpy


def main(file: str, constants: str, query: str, *methods: str) -> None:
    if file.endswith(".jani"):
        description, listed = stormpy.parse_jani_model(file)
    else:
        description, listed = stormpy.parse_prism_program(file, prism_compatibility=True), []
    if constants:
        description, listed = stormpy.instantiate_constants(description, constants, listed)
    named = {one.get_name(): one for one in listed}
    asked = named[query] if query in named else stormpy.parse_property(query, description)
    model, found = stormpy.build_model(description, [asked]), {}
    for method in methods:
        environment, kinds = stormpy.Environment(), stormpy.environments
        if method in kinds.MinMaxMethod.__members__:
            environment.solver().min_max().method = kinds.MinMaxMethod.__members__[method]
        if (linear := kinds.EquationSolverType.__members__.get(method)) is not None:
            environment.solver().set_linear_equation_solver_type(linear)
        began = time.perf_counter()
        result = stormpy.model_checking(
            model, asked, only_initial_states=True, environment=environment
        )
        found[method] = result.get_value(model.initial_states[0]), time.perf_counter() - began
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
