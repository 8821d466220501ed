"""For MkDocs: the README as the first page, the examples, constructors and formulas."""

import html
import inspect
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import forestall

ROOT = Path(__file__).parents[1]
# Results and bases, which users do not construct.
NOT_CALLED = {"Allocation", "Fit", "Optimum", "Sensitivity", "Simulation", "Status"}
NOT_CALLED |= {"Law", "Model", "Policy", "Process", "Trend"}
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


class Constructors(griffe.Extension):
    """Equinox writes a class's constructor at run time, so it cannot be read from the source."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        is_called = cls.name not in NOT_CALLED and not cls.name.endswith("Outcome")
        if cls.name in forestall.__all__ and cls.docstring and is_called:
            parameters = inspect.signature(getattr(forestall, cls.name)).parameters.values()
            bare = inspect.Signature(
                [p.replace(annotation=p.empty) for p in parameters if p.name[0] != "_"]
            )
            call = f"{cls.name}{bare}".replace("<factory>", "...")
            cls.docstring.value = f"`{call}`\n\n{cls.docstring.value}"


def on_files(files: Any, config: Any) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in [ROOT / "LICENSE", *ROOT.glob("examples/*.*")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=path))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("../examples/", "examples/")


def on_post_page(output: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the site needs no script and no network."""

    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return FORMULA.sub(mathml, output)
