"""Give the site the repository's layout, so that the same links work in both."""

import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
PAGES = ("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "leaderboards/*.md")
LINK = re.compile(r"\]\((?!https?:)([^)#]+)")


def linked_files(page: Path) -> Iterator[Path]:
    """Pictures, examples and source files. A link to anything else fails the strict build."""
    for link in LINK.findall(page.read_text("utf-8")):
        path = (page.parent / link).resolve()
        if path.is_file() and path.is_relative_to(ROOT):
            yield path


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {page for pattern in PAGES for page in ROOT.glob(pattern)}
    published = pages.union(*map(linked_files, pages))
    names = sorted(path.relative_to(ROOT).as_posix() for path in published)
    ours = [File(name, str(ROOT), config.site_dir, config.use_directory_urls) for name in names]
    theme = [file for file in files if file.src_dir != config.docs_dir]
    return Files([*ours, *theme])
