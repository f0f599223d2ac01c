"""From flags to a covariance model, and from a model back to flags."""

import ast
import math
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
PRINTED_DIGITS = 5  # of an estimate
TYPED_DIGITS = 12  # a number with no more was given and not estimated, so it keeps them all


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
            flags += [f"--{key.replace('_', '-')}", ",".join(map(typed, entries_of(value)))]
    for term in terms:
        parameters = _rounded(term)
        name = parameters.pop("name")
        flags += ["--add", f"{name}({', '.join(f'{k}={v}' for k, v in parameters.items())})"]
    return [*flags, "--nugget", typed(_rounded(nugget)["sigma"])] if nugget else flags


def typed(number: object) -> str:
    """Write a number with all the digits that anyone would type."""
    return f"{number:.{TYPED_DIGITS}g}"


def _rounded(term: Model) -> dict[str, Any]:
    def short(value: Any, digits: int) -> Any:  # noqa: ANN401  (a name, a number or several)
        if isinstance(value, tuple):
            return tuple(short(each, digits) for each in value)
        if not isinstance(value, float) or float(typed(value)) == value:
            return value
        return float(f"{value:.{digits}g}")

    record = term.record()
    digits = dict.fromkeys(record, PRINTED_DIGITS)
    lengths = record.get("length")
    if isinstance(lengths, tuple):  # a slender model magnifies an error in its angle
        digits["angle_degrees"] = PRINTED_DIGITS + int(math.log10(max(lengths) / min(lengths)))
    return {key: short(value, digits[key]) for key, value in record.items()}
