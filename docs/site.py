"""MkDocs hooks that make a site of pages which are written to be read as plain Markdown."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import dnaspde

ROOT = Path(__file__).parents[1]

# What the public calls return, and the methods of each that are for users.
RESULTS = {
    "core.sampler.Sampler": ["sample", "samples", "batches"],
    "fields.gaussian.GaussianSampler": [
        *("mean", "variance", "covariance"),
        *("noise_size", "noise", "from_noise", "adjoint", "apply_covariance"),
        *("apply_precision", "precision_matrix", "log_density"),
    ],
    "fields.field.ReducedField": ["mode"],
    "fem.coupling.Coupled": ["sample", "samples"],
}
USERS_METHODS = {
    "Field": [
        *("model", "tol", "method", "reason", "description", "is_normalised", "solver"),
        *("check", "condition", "karhunen_loeve"),
    ],
    "MeshField": ["space", "covariance_matrix", "precision_matrix", "noise_matrix"],
    "GridField": ["grid", "period", "padding", "error", "components"],
    "PointField": ["points"],
    "Model": ["correlation", "covariance"],
    "Fit": ["record"],
    "HippylibPrior": ["generate_parameter", "sample", "cost", "grad"],
}
# mkdocstrings would show arguments of these that users do not give.
FEWER_ARGUMENTS = ("Exponential", "Nugget", "Field")


def reference() -> str:
    """The page that mkdocstrings fills from the docstrings."""
    public = {
        f"{dnaspde._MODULE_OF[name]}.{name}": USERS_METHODS.get(name, [])
        for name in sorted(dnaspde.__all__)
    }
    entries = [
        f"::: dnaspde.{path}\n    options:\n      members: {members or 'false'}\n"
        f"      merge_init_into_class: {path.rpartition('.')[2] not in FEWER_ARGUMENTS}\n"
        for path, members in (public | RESULTS).items()
    ]
    introduction = (
        "# All calls\n\nThese are the docstrings. Every field also has the methods of `Field`, "
        "and those of `Sampler` and `GaussianSampler` at the end of the page.\n"
    )
    return "\n".join([introduction, *entries, "::: dnaspde.grid.theory\n"])


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text(),
        "contributing.md": (ROOT / "CONTRIBUTING.md").read_text(),
        "api.md": reference(),
    }
    for path in [*(ROOT / "examples").glob("*.py"), *(ROOT / "examples").glob("*.sh")]:
        listing = f"```{path.suffix[1:]}\n{path.read_text()}```\n"
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n{listing}"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, **_):
    markdown = markdown.replace("](docs/", "](")
    markdown = re.sub(r"\]\((\.\./)?CONTRIBUTING\.md", "](contributing.md", markdown)
    markdown = re.sub(r"\]\(\.\./(examples/\w+)\.\w+\)", r"](\1.md)", markdown)
    markdown = re.sub(r"\[([^]]*)\]\((\.\./)?(LICENSE|CITATION\.cff)\)", r"\1", markdown)
    # Browsers draw MathML themselves, so the site needs no script from elsewhere.
    return re.sub(
        r"^```math\n(.*?)^```",
        lambda match: f"<div>{convert(match[1], display='block')}</div>",
        markdown,
        flags=re.MULTILINE | re.DOTALL,
    )
