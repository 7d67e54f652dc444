"""Build the manual, the API reference and the gallery as one site. Any warning is an error."""

import argparse
import re
import shutil
import sys
import tempfile
from pathlib import Path

import gallery
import reference
from gallery import ROOT
from sphinx.application import Sphinx
from sphinx.ext.autodoc.mock import mock
from sphinx.util.docutils import docutils_namespace

import orthantsk

# Sphinx warns of any page that is left out here.
SIDEBAR = {
    "Start": "docs/choosing examples/index docs/migrating docs/platforms",
    "Probabilities": "docs/estimators docs/p-values docs/questions docs/sampling docs/fields"
    " docs/covariances",
    "Models": "docs/probit docs/probit-reports docs/probit-dependent docs/fitting docs/autodiff",
    "Reference": "api/index docs/tuning docs/storing docs/methods docs/benchmarks"
    " docs/architecture CHANGELOG",
}
MOCKED = ["jax", "torch"]  # so that the reference needs neither
SETTINGS = {
    "project": "orthantsk",
    "release": orthantsk.__version__,
    "extensions": ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_parser"],
    "default_role": "code",  # the docstrings put names in single backticks
    "autodoc_typehints": "none",  # the docstrings give the types in words
    "smartquotes": False,  # option values must stay as they are typed
    "autosummary_generate": False,
    "numpydoc_show_class_members": False,  # it would list the routing methods
    "toc_object_entries_show_parents": "hide",
    "myst_heading_anchors": 3,  # the same anchors as GitHub's
    "myst_enable_extensions": ["attrs_block"],
    "html_theme": "furo",
    "html_title": f"orthantsk {orthantsk.__version__}",
    "html_static_path": [str(Path(__file__).with_name("style.css"))],
    "html_css_files": ["style.css"],
    "html_copy_source": False,
    "html_show_copyright": False,
}


def with_site_links(page):
    """A link to an example's script leads to its page, and one to their folder to the gallery."""
    text = re.sub(r"(\]\([./]*examples/\w+)\.py\)", r"\1.md)", page.read_text("utf-8"))
    return re.sub(r"(\]\([./]*examples)\)", r"\1/index.md)", text)


def write_manual(folder):
    shutil.copytree(ROOT / "docs", folder / "docs")
    for page in [*ROOT.glob("docs/*.md"), ROOT / "CHANGELOG.md"]:
        (folder / page.relative_to(ROOT)).write_text(with_site_links(page), "utf-8")
    front = with_site_links(ROOT / "README.md")
    for caption, pages in SIDEBAR.items():
        lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages.split(), "```"]
        front += "\n".join(lines)
    (folder / "index.md").write_text(front, "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "build/docs")
    examples = [example.stem for example in gallery.EXAMPLES]
    parser.add_argument("--run", nargs="*", default=examples, help="only these examples")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, docutils_namespace():
        sources, trees = Path(scratch, "sources"), Path(scratch, "trees")
        write_manual(sources)
        gallery.write_pages(sources / "examples", options.run)
        with mock(MOCKED):
            reference.write_pages(sources / "api")
            app = Sphinx(
                sources, None, options.folder, trees, "html", SETTINGS, None, warningiserror=True
            )
            app.connect("autodoc-process-docstring", reference.keep_initials)
            app.connect("missing-reference", reference.unlink_scikit_learn)
            app.build(force_all=True)
    if app.statuscode:
        sys.exit("The site has warnings. Mend the pages or docstrings named above.")
    print(options.folder / "index.html")


if __name__ == "__main__":
    main()
