"""A MkDocs hook that copies into the built manual the project's files that its pages link to, such as the examples."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_LINK = re.compile(r"(?<=\]\()\.\./[^)#]+")
_COPIES = "project"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add each linked file that lies outside the manual's folder."""
    root = Path(config.docs_dir).parent
    linked = {
        _outside_path(page.src_uri, link)
        for page in files.documentation_pages()
        for link in _LINK.findall(page.content_string)
    }
    for path in sorted(filter(None, linked)):
        files.append(File.generated(config, f"{_COPIES}/{path}", abs_src_path=str(root / path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point those links at the copies."""

    def to_copy(link: re.Match[str]) -> str:
        path = _outside_path(page.file.src_uri, link[0])
        if path is None:
            return link[0]
        return posixpath.relpath(f"{_COPIES}/{path}", posixpath.dirname(page.file.src_uri) or ".")

    return _LINK.sub(to_copy, markdown)


def _outside_path(page_path: str, link: str) -> str | None:
    """Return a link's target relative to the project's folder, or None if it is within the manual."""
    target = posixpath.normpath(posixpath.join(posixpath.dirname(page_path), link))
    return target.removeprefix("../") if target.startswith("../") else None
