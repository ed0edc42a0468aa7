"""MkDocs hooks: serve the gallery, which lives outside `docs` so that plain links find it too."""

from pathlib import Path

from mkdocs.structure.files import File

FIGURES = Path(__file__).parents[1] / "figures"


def on_files(files, config):
    for path in sorted(FIGURES.glob("gallery/*/*")):
        name = path.relative_to(FIGURES).as_posix()
        files.append(File(name, str(FIGURES), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown, **context):
    return markdown.replace("../figures/gallery/", "gallery/")
