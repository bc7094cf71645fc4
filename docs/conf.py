"""Build with `sphinx-build docs docs/_build`, after `pip install ".[docs]"`."""

from tsm_jax.version import __version__

project, release = "tsm_jax", __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
]
exclude_patterns = ["_build"]
default_role = "literal"  # docstrings mark code as Markdown does
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False  # arguments that share a line keep it
smartquotes = False  # it would turn --flags into dashes

html_theme = "sphinx_book_theme"
html_title = "tsm_jax"
html_show_copyright = False
html_theme_options = {
    "footer_content_items": ["extra-footer.html"],
    "use_download_button": False,
    "navbar_persistent": [],
}
