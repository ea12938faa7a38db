"""Pages for the files outside docs/ that the manual links to.

A link such as `../../jobs/study/job.toml` works in the repository. So that it also works on the
site, each such file gets a page under `repository/`, and the link is pointed at that page.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
_IN_NAVIGATION = ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"
_LINK = re.compile(r"(?<=\]\()[^\s()#:]+(?=[#) ])")  # a link's path, without its anchor or title
# A folder's page lists only these, so that a user's own tables beside a job never reach the site.
_LANGUAGES = {".cff": "yaml", ".py": "python", ".sh": "bash", ".toml": "toml", ".yaml": "yaml"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    waiting = list(_IN_NAVIGATION)
    for file in files.documentation_pages():
        text, source = file.content_string, DOCS / file.src_uri
        waiting += _linked_outside_docs(text, source)
        file.content_string = _with_site_links(text, source)
    while waiting:
        source = waiting.pop()
        if (uri := _uri(source)) not in files.src_uris:
            text = _markdown(source)
            waiting += _linked_outside_docs(text, source)
            content, level = _with_site_links(text, source), InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, uri, content=content, inclusion=level))
    return files


def _target(link: str, source: Path) -> Path | None:
    """Return the file or folder of the repository that a link in `source` names, if it exists."""
    target = ((source if source.is_dir() else source.parent) / link).resolve()
    return target if target.is_relative_to(ROOT) and target.exists() else None


def _linked_outside_docs(text: str, source: Path) -> Iterator[Path]:
    targets = (_target(link, source) for link in _LINK.findall(text))
    return (target for target in targets if target and not target.is_relative_to(DOCS))


def _with_site_links(text: str, source: Path) -> str:
    """A link that leads nowhere is left as it is, for MkDocs to report."""

    def moved(link: re.Match[str]) -> str:
        if (target := _target(link[0], source)) is None:
            return link[0]
        return Path(os.path.relpath(_uri(target), Path(_uri(source)).parent)).as_posix()

    return _LINK.sub(moved, text)


def _uri(path: Path) -> str:
    """Return the place of a file's page, relative to docs/."""
    if path.is_relative_to(DOCS):
        return re.sub(r"\.ipynb$", ".md", path.relative_to(DOCS).as_posix())
    name = path.relative_to(ROOT).as_posix().removeprefix(".")  # MkDocs hides names with a dot
    return f"repository/{name.removesuffix('.md')}.md"


def _markdown(path: Path) -> str:
    if path.suffix == ".md":
        return path.read_text("utf-8")
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        sources = sorted(each for each in path.rglob("*") if each.suffix in _LANGUAGES)
        names = (each.relative_to(path).as_posix() for each in sources)
        return title + "".join(f"- [`{name}`]({name})\n" for name in names)
    return f"{title}`````{_LANGUAGES.get(path.suffix, 'text')}\n{path.read_text('utf-8')}`````\n"
