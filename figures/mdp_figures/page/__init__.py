"""One self-contained HTML page about a solution."""

from mdp_figures.page.document import report, require_html_suffix

__all__ = ["report", "require_html_suffix"]
