"""Write the API reference from the docstrings, as HTML. Any warning is an error.

The pages come from each public module's `__all__`, so a new name needs no change here.
"""

import argparse
import inspect
import re
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.ext.autodoc.mock import mock
from sphinx.util.docutils import docutils_namespace

import orthantsk

SUBMODULES = ("datasets", "metrics", "plotting", "jax", "torch")
MOCKED = ["jax", "torch"]  # so that the reference needs neither
ROUTING = re.compile(r"get_metadata_routing|set_\w+_request")  # scikit-learn's boilerplate
SETTINGS = {
    "project": "orthantsk",
    "release": orthantsk.__version__,
    "extensions": ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"],
    "default_role": "code",  # the docstrings put names in single backticks
    "autodoc_typehints": "none",  # the docstrings give the types in words
    "smartquotes": False,  # option values must stay as they are typed
    "autosummary_generate": False,
    "numpydoc_show_class_members": False,  # it would list the routing methods
    "toc_object_entries_show_parents": "hide",
    "html_theme_options": {"page_width": "1200px", "sidebar_width": "300px"},
    "html_copy_source": False,
    "html_show_copyright": False,
}


def heading(title):
    return f"{title}\n{'=' * len(title)}\n\n"


def directive(name, argument="", *lines):
    return f".. {name}:: {argument}\n" + "".join(f"   {line}\n" for line in lines) + "\n"


def is_listed(cls, name):
    """Whether a member is a method of interest. The class's docstring has the attributes."""
    is_method = inspect.isroutine(getattr(cls, name))
    return is_method and not ROUTING.fullmatch(name) and not hasattr(tuple, name)


def page_of(module, name):
    value = getattr(module, name)
    text = heading(name) + directive("currentmodule", module.__name__)
    if not inspect.isclass(value):
        return text + directive("autofunction", name)
    public = [member for member in dir(value) if not member.startswith("_")]
    skipped = ", ".join(member for member in public if not is_listed(value, member))
    options = [":members:", ":inherited-members:", f":exclude-members: {skipped}"]
    return text + directive("autoclass", name, *options)


def keep_initials(app, what, name, value, options, lines):
    """Escape the "J." of "J. Ridgway", which would otherwise start a lettered list."""
    lines[:] = [re.sub(r"^(?=[A-Z]\. [A-Z])", r"\\", line) for line in lines]


def unlink_scikit_learn(app, env, node, text):
    """Inherited docstrings link into scikit-learn's manual. Offline, keep just their words."""
    return text if "docstring of sklearn." in (node.source or "") else None


def write_sources(folder):
    """An index, a page for each module, and one for each of its names."""
    modules = [orthantsk, *(import_module(f"orthantsk.{name}") for name in SUBMODULES)]
    contents = [module.__name__ for module in modules]
    pages = {
        "index": heading("API reference") + directive("toctree", "", ":maxdepth: 2", "", *contents)
    }
    for module in modules:
        path = module.__name__
        names = [name for name in module.__all__ if name not in SUBMODULES]
        pages[path] = (
            heading(path)
            + directive("automodule", path)
            + directive("autosummary", "", ":toctree:", ":nosignatures:", "", *names)
        )
        pages |= {f"{path}.{name}": page_of(module, name) for name in names}
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parents[1] / "build" / "api"
    parser.add_argument("folder", nargs="?", type=Path, default=default, help="default: build/api")
    folder = parser.parse_args().folder
    for page in folder.glob("orthantsk*.html"):  # a name may have been removed
        page.unlink()
    with tempfile.TemporaryDirectory() as scratch, mock(MOCKED), docutils_namespace():
        sources = Path(scratch)
        write_sources(sources)
        app = Sphinx(
            sources,
            None,
            folder,
            sources / "trees",
            "html",
            SETTINGS,
            status=None,
            warningiserror=True,
        )
        app.connect("autodoc-process-docstring", keep_initials)
        app.connect("missing-reference", unlink_scikit_learn)
        app.build(force_all=True)
    if app.statuscode:
        sys.exit("The reference has warnings. Mend the docstrings named above.")
    print(folder / "index.html")


if __name__ == "__main__":
    main()
