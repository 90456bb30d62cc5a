"""A Sphinx extension that writes the reference from `lcopt.__all__`, and links names to it.

A new public name needs no entry here: its page follows from the folder that defines it.
"""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, GoogleDocstring
from sphinx.util import logging
from sphinx.util.nodes import make_refnode

import lcopt

# The title of each page, and the parts of the package whose public names stand on it.
PAGES = {
    "Nodes and harvests": ("system",),
    "Reading files": ("readers", "files"),
    "Solving and verifying": ("offline", "results", "check", "model"),
    "Ready-made rules": ("rules",),
    "Ready-made objectives": ("objectives",),
    "Sizing, sweeps and cross-validation": ("studies", "sizing", "sweeps", "plots"),
    "Simulating": ("online",),
    "Policies": ("policies",),
    "Baselines": ("baselines",),
    "The paper's algorithms": ("paper",),
    "Errors": ("errors",),
}
PAGE_OF = {part: title for title, parts in PAGES.items() for part in parts}
STYLE = Config(napoleon_custom_sections=[("Attributes", "params_style")], napoleon_use_rtype=False)
PREFIXES = ("", "lcopt.", "lcopt.rules.", "lcopt.objectives.", "lcopt.policies.", "lcopt.paper.")


def write_pages(app: Sphinx) -> None:
    """Write one page for each entry of `PAGES` into docs/generated, which git ignores."""
    names, modules = defaultdict(list), {}
    for name in lcopt.__all__:
        value = getattr(lcopt, name)
        if isinstance(value, ModuleType):
            modules[PAGE_OF[name]], names[PAGE_OF[name]] = value, value.__all__
        else:
            names[PAGE_OF[value.__module__.split(".")[1]]].append(name)
    folder = Path(app.srcdir, "docs", "generated")
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    for number, (title, parts) in enumerate(PAGES.items()):
        text = "\n\n".join(page(title, modules.get(title, lcopt), names[title]))
        (folder / f"{number:02}-{parts[0]}.rst").write_text(text + "\n", encoding="utf-8")


def page(title: str, module: ModuleType, names: list[str]) -> Iterator[str]:
    """Yield a page's blocks: a table of the names, then the functions, then the classes."""
    names = sorted(names, key=lambda name: (name[0].isupper(), name))
    yield f"{title}\n{'=' * len(title)}"
    yield f".. {'currentmodule' if module is lcopt else 'automodule'}:: {module.__name__}"
    yield ".. autosummary::\n   :nosignatures:\n\n" + "\n".join(f"   {name}" for name in names)
    for name in names:
        value = getattr(module, name)
        if not isinstance(value, type):
            yield f".. autofunction:: {name}"
        elif issubclass(value, BaseException):
            bases = [base.__name__ for base in value.__bases__]
            yield f".. autoexception:: {name}\n\n   It is also caught as `{'` or `'.join(bases)}`."
        else:
            yield f".. autoclass:: {name}\n   :members:\n   :inherited-members: tuple"


def convert(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list) -> None:
    """Turn a docstring into reStructuredText, in which |bound| and a leading "K." stay text.

    Each is read as a function's, since napoleon would take a property's first words for a type.
    """
    text = re.sub(r"\|(\w+)\|", r"\\|\1\\|", "\n".join(lines))
    text = re.sub(r"^( *(?:\w+: )?)([A-Z]\.)", r"\1\\\2", text, flags=re.MULTILINE)
    lines[:] = GoogleDocstring(text, STYLE, what="function").lines()


def skip_fields(app: Sphinx, what: str, name: str, value: Any, skip: bool, options: Any) -> bool:
    """Leave out plain attributes, which the class's own docstring describes."""
    return skip or not (inspect.isroutine(value) or isinstance(value, property))


def link_names(app: Sphinx, tree: nodes.document, page_name: str) -> None:
    """Link inline code that is a public name. A plain word, such as `load`, may mean another."""
    known = app.env.domains["py"].objects
    for code in list(tree.findall(nodes.literal)):
        text = re.sub(r"\(.*\)$", "", code.astext())
        if isinstance(code.parent, nodes.reference | nodes.title) or re.fullmatch("[a-z]*", text):
            continue
        entry = next((known[start + text] for start in PREFIXES if start + text in known), None)
        if entry:
            link = make_refnode(
                app.builder, page_name, entry.docname, entry.node_id, code.deepcopy()
            )
            code.replace_self(link)


def require_picture(app: Sphinx, tree: nodes.document, page_name: str) -> None:
    """Warn of a notebook that drew nothing, which fails a strict build."""
    if page_name.startswith("notebooks/") and not any(tree.findall(nodes.image)):
        logging.getLogger(__name__).warning("The notebook shows no picture.", location=page_name)


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", convert)
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("doctree-resolved", link_names)
    app.connect("doctree-resolved", require_picture)
    return {"parallel_read_safe": True}
