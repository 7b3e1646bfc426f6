"""The site. From the repository's root: sphinx-build -W -c docs . build/site"""

from pathlib import Path

import mpbayes

project, release, author = "mpbayes", mpbayes.__version__, "The mpbayes developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "sphinx_external_toc",
]

# The root is the source, so that one relative link works both here and in plain Markdown.
include_patterns = ["docs/**", "notebooks/*.ipynb"]
exclude_patterns = ["docs/_templates", ".*", "build"]
external_toc_path = "docs/_toc.yml"
suppress_warnings = ["etoc.toctree"]  # autosummary lists the reference's pages itself
templates_path = [str(Path(__file__).parent / "_templates")]
html_additional_pages = {"index": "redirect.html"}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are stored with their output, and CI runs them

default_role = "py:obj"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_member_order = "bysource"
toc_object_entries_show_parents = "hide"
python_use_unqualified_type_names = True
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "sphinx_book_theme"
html_theme_options = {"navbar_persistent": [], "use_download_button": False, "show_toc_level": 2}
html_title = "mpbayes"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
