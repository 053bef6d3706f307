"""Write the pages of the API reference, in docs/reference/, from the package's `__all__` lists."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref

import pdmp

# A public name goes on the page with the longest prefix of the module that defines it.
_PAGES = {
    "Sampling and results": ("pdmp.inference", "pdmp.stop", "pdmp.stats", "pdmp.table"),
    "Targets": ("pdmp.targets", "pdmp.frontends"),
    "Samplers": ("pdmp.samplers", "pdmp.tempering"),
    "Simulators and paths": ("pdmp.simulator", "pdmp.skeleton", "pdmp.trace"),
    "Flows": ("pdmp.dynamics",),
    "Rates": ("pdmp.rates",),
    "Bounds": ("pdmp.bounds",),
    "Kernels and velocities": ("pdmp.events",),
    "What the parts receive": ("pdmp.state", "pdmp.density.evaluator"),
    "Errors and warnings": ("pdmp.errors",),
    "Other names": ("",),
}
_INTERFACES = (pdmp.Dynamics, pdmp.SwitchingRate, pdmp.BoundStrategy, pdmp.EventKernel)


def _title_for(value):
    module = getattr(value, "__module__", "pdmp.state")  # the kinds of event are plain integers
    matches = [(prefix, title) for title in _PAGES for prefix in _PAGES[title] if module.startswith(prefix)]
    return max(matches, key=lambda match: len(match[0]))[1]


def pages():
    """By title, the module from which a page's names are imported, and those names."""
    found = {title: (pdmp, []) for title in _PAGES}
    for name in pdmp.__all__:
        value = getattr(pdmp, name)
        if inspect.ismodule(value):
            found[value.__name__] = (value, list(value.__all__))
        else:
            found[_title_for(value)][1].append(name)
    return {title: (module, names) for title, (module, names) in found.items() if names}


def _entry(name, value):
    if inspect.isfunction(value):
        return f".. autofunction:: {name}"
    if isinstance(value, int):
        return f".. py:data:: {name}\n\n   One of the :doc:`kinds of event </api>`."
    if not inspect.isclass(value):
        return f".. py:data:: {name}\n\n   {inspect.getdoc(value).splitlines()[0]}"
    options = [":members:"]
    if any(base.__name__ in pdmp.__all__ for base in value.__bases__):
        options.append(":show-inheritance:")
    if value in _INTERFACES:
        options.append(":inherited-members:")
    return "\n   ".join([f".. autoclass:: {name}", *options])


def _page(title, module, names):
    values = {name: getattr(module, name) for name in names}
    # After `sample` come the other functions, the classes that are there to be subclassed, and all else.
    order = sorted(
        names,
        key=lambda name: (
            name != "sample",
            not inspect.isfunction(values[name]),
            not inspect.isabstract(values[name]),
            not callable(values[name]),
        ),
    )
    summarised = "".join(f"\n   {name}" for name in order if callable(values[name]))
    pieces = [
        f"{title}\n{'=' * len(title)}",
        f".. currentmodule:: {module.__name__}",
        *([] if module is pdmp else [f".. automodule:: {module.__name__}"]),
        f".. autosummary::\n   :nosignatures:\n{summarised}",
        *(_entry(name, values[name]) for name in order),
    ]
    return "\n\n".join(pieces) + "\n"


def _write_pages(app):
    folder = Path(app.srcdir) / "reference"
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.rst"):
        stale.unlink()
    stems = []
    for title, (module, names) in pages().items():
        stems.append(title.lower().replace(" ", "-").replace(".", "-"))
        (folder / f"{stems[-1]}.rst").write_text(_page(title, module, names), encoding="utf-8")
    contents = "".join(f"\n   {stem}" for stem in stems)
    index = f"API reference\n=============\n\n.. toctree::\n   :maxdepth: 1\n{contents}\n"
    (folder / "index.rst").write_text(index, encoding="utf-8")


def _skip_repeats(app, what, name, member, skip, options):
    """Leave out a method that has no docstring of its own, since its base class describes it."""
    function = member.fget if isinstance(member, property) else member
    return True if inspect.isfunction(function) and not function.__doc__ else None


def _escape_bars(app, what, name, member, options, lines):
    """A docstring writes |x| for a norm, which reStructuredText would take for a substitution."""
    lines[:] = [re.sub(r"(`+[^`]*`+)|\|", lambda match: match[1] or r"\|", line) for line in lines]


def _hide_factories(app, what, name, member, options, signature, returns):
    """attrs shows a default that a factory makes as NOTHING. The docstring says what it is."""
    return signature and signature.replace("=NOTHING", "=..."), returns


def _link_names(app, document):
    """In the Markdown pages, make a public class or a `pdmp.name` a link to its entry."""
    if app.env.docname.startswith("reference/"):
        return
    for literal in list(document.findall(nodes.literal)):
        match = re.match(r"(?:pdmp\.|(?=[A-Z]))([\w.]+)(?:\(.*\))?$", literal.astext())
        if match and not isinstance(literal.parent, nodes.title | nodes.reference | nodes.inline):
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=f"pdmp.{match[1]}")
            literal.replace_self(link)
            link += literal


def setup(app):
    app.connect("autodoc-process-signature", _hide_factories)
    app.connect("doctree-read", _link_names)
    app.connect("autodoc-process-docstring", _escape_bars)
    app.connect("builder-inited", _write_pages)
    app.connect("autodoc-skip-member", _skip_repeats)
