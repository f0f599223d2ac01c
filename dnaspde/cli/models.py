"""From flags to a covariance model, and from a model back to flags."""

import ast
from typing import Any

import dnaspde
from dnaspde.cli.options import MODELS, ProblemFlags
from dnaspde.cli.parsing import parse_numbers
from dnaspde.core.arguments import check_non_negative, suggestion
from dnaspde.models.classical import Nugget, split_off_nugget
from dnaspde.models.model import Model, entries_of

TERM_CLASSES = {**MODELS, "nugget": "Nugget"}
TERM_EXAMPLE = "'Spherical(length=(30, 10), sigma=0.5, angle_degrees=20)'"
PARAMETERS_WITH_FLAGS = {"nu", "length", "sigma", "angle_degrees"}
PRINTED_DIGITS = 5


def build_model(flags: ProblemFlags) -> Model:
    """Return the term of --model, and those of --add and --nugget."""
    terms = [parse_term(text) for text in flags.add]
    describes_a_term = flags.given("nu", "length", "angle_degrees") or flags.sigma != 1
    if not terms or describes_a_term or flags.model != "matern":
        terms.insert(0, _first_term(flags))
    model = sum(terms[1:], terms[0])
    if flags.nugget is not None and check_non_negative("--nugget", flags.nugget):
        model += Nugget(sigma=flags.nugget)
    return model


def _first_term(flags: ProblemFlags) -> Model:
    if flags.length is None:
        raise ValueError("--length is needed: the correlation length, in the domain's unit.")
    if flags.model == "matern" and flags.nu is None:
        raise ValueError("--nu is needed for the Matérn model: its smoothness, such as 1.")
    parameters = flags.given("nu", "sigma")
    parameters["length"] = parse_numbers("--length", flags.length, float)
    if flags.angle_degrees is not None:
        parameters["angle_degrees"] = parse_numbers("--angle-degrees", flags.angle_degrees, float)
    return make_term(flags.model, parameters)


def make_term(name: str, parameters: dict[str, Any]) -> Model:
    """Return the model that --model calls `name`."""
    if name != "matern" and "nu" in parameters:
        raise ValueError(f"--nu is for the Matérn model, not for {name}.")
    return getattr(dnaspde, TERM_CLASSES[name])(**parameters)


def parse_term(text: str) -> Model:
    """Read a model that is written as in Python. Nothing in it is run."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or call.args:
            raise SyntaxError
        parameters = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
    except (SyntaxError, ValueError):
        raise ValueError(f"--add takes a term such as {TERM_EXAMPLE}, not {text!r}.") from None
    name = call.func.id.lower()
    if name not in TERM_CLASSES:
        hint = suggestion(call.func.id, TERM_CLASSES.values())
        raise ValueError(f"--add takes one of {', '.join(TERM_CLASSES.values())}.{hint}")
    try:
        return getattr(dnaspde, TERM_CLASSES[name])(**parameters)
    except TypeError as error:
        raise ValueError(f"--add {text}: {error}") from None


def flags_of(model: Model) -> list[str]:
    """Return the flags for a model with at least one length. Only --add needs quotes."""
    terms, nugget = split_off_nugget(model)
    parameters = _rounded(terms[0])
    name = parameters.pop("name").lower()
    flags = []
    if parameters.keys() <= PARAMETERS_WITH_FLAGS:
        terms = terms[1:]
        flags = [] if name == "matern" else ["--model", name]
        for key, value in parameters.items():
            flags += [f"--{key.replace('_', '-')}", ",".join(f"{x:g}" for x in entries_of(value))]
    for term in terms:
        parameters = _rounded(term)
        name = parameters.pop("name")
        flags += ["--add", f"{name}({', '.join(f'{k}={v}' for k, v in parameters.items())})"]
    return [*flags, "--nugget", f"{nugget.sigma:.{PRINTED_DIGITS}g}"] if nugget else flags


def _rounded(term: Model) -> dict[str, Any]:
    def short(value: Any) -> Any:  # noqa: ANN401  (a name, a number or several)
        if isinstance(value, tuple):
            return tuple(map(short, value))
        return float(f"{value:.{PRINTED_DIGITS}g}") if isinstance(value, float) else value

    return {key: short(value) for key, value in term.record().items()}
