"""Run as a program: have Storm expand a PRISM or JANI file into DRN.

Arguments: the model's file, the DRN file to write, and its constants as `N=3,p=0.5`.
"""

import sys


def expand(source: str, target: str, constants: str) -> None:
    import stormpy

    if source.lower().endswith(".jani"):
        description, _ = stormpy.parse_jani_model(source)
    else:
        description = stormpy.parse_prism_program(source, prism_compatibility=True)
    if constants:
        description, _ = stormpy.instantiate_constants(description, constants)
    if undefined := [constant.name for constant in description.constants if not constant.defined]:
        raise ValueError(
            f"no value for {', '.join(undefined)}. Give one, as in --set {undefined[0]}=VALUE"
        )
    options = stormpy.BuilderOptions(build_full=True)
    options.set_exploration_checks()  # or a variable that leaves its range wraps round
    try:
        model = stormpy.build_model[stormpy.Rational](description, options=options)
    except Exception as error:
        if "WrongFormat" in str(error):
            raise
        # Logarithms and roots have no exact value. In floats, Storm's checks trip on rounding.
        options.set_exploration_checks(False)
        options.set_add_out_of_bounds_state()
        model = stormpy.build_model[float](description, options=options)
        if any("out_of_bounds" in state.labels for state in model.states):
            raise ValueError("an update gives a variable an out-of-bounds value") from None
    precision = stormpy.io.DirectEncodingExporterOptions()
    precision.output_precision = 17
    stormpy.io.export_to_drn(model, target, options=precision)


if __name__ == "__main__":
    try:
        expand(*sys.argv[1:])
    except Exception as error:
        sys.exit(str(error))
