"""The pages of the API reference. They follow each public module's `__all__`."""

import inspect
import re
from importlib import import_module

import orthantsk

SUBMODULES = ("datasets", "metrics", "plotting", "jax", "torch")
ROUTING = re.compile(r"get_metadata_routing|set_\w+_request")  # scikit-learn's boilerplate


def heading(title, underline="="):
    return f"{title}\n{underline * len(title)}\n\n"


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


def write_pages(folder):
    """An index with a table for each module, and a page for each of its names."""
    modules = [orthantsk, *(import_module(f"orthantsk.{name}") for name in SUBMODULES)]
    pages = {"index": heading("API reference")}
    for module in modules:
        path = module.__name__
        names = [name for name in module.__all__ if name not in SUBMODULES]
        pages["index"] += (
            heading(path, "-")
            + directive("automodule", path)
            + directive("autosummary", "", ":toctree:", ":nosignatures:", "", *names)
        )
        pages |= {f"{path}.{name}": page_of(module, name) for name in names}
    folder.mkdir()
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")
