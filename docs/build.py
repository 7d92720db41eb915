"""Build the manual as a site with a search and a gallery:  python docs/build.py OUTPUT [DEMO]...

The gallery shows what the demos draw. They run again only if they or the package have changed.
"""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[1]
PART = ROOT / "demos/part/heating.toml"
LINKED = ("README.md", "CONTRIBUTING.md", "LICENSE", "docs", "demos", "docker", "benchmarks")
"""What the pages are, or refer to."""


def all_demos() -> list[Path]:
    return [PART, *sorted(path for path in (ROOT / "demos").glob("*.py") if path.stem != "published")]


def output_of(demo: Path, runs: Path) -> Path:
    """The folder in which the `demo` has run."""
    folder = runs / demo.stem
    mark = folder / "finished"
    changed = max(path.stat().st_mtime for path in [demo, *(ROOT / "fecontrol").rglob("*.py")])
    if not mark.exists() or mark.stat().st_mtime < changed:
        print(f"running {demo.relative_to(ROOT)}", flush=True)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        words = ["-m", "fecontrol", "solve", demo, "--output", "out"] if demo == PART else [demo]
        done = subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        mark.touch()
    return folder


def section(demo: Path, output: Path, pages: Path) -> str:
    """Its part of the gallery. The files that this shows are copied among the `pages`."""
    name = demo.relative_to(ROOT / "demos")
    text = demo.read_text(encoding="utf-8")
    caption = text.split("\n")[0].removeprefix("# ") if demo == PART else ast.get_docstring(ast.parse(text))
    lines = [f"## {name}", caption]
    for index, picture in enumerate(sorted(output.rglob("*.png"))):
        shutil.copy(picture, pages / f"images/{demo.stem}-{index}.png")
        lines.append(f"![What {name} draws](images/{demo.stem}-{index}.png)")
    if demo == PART:
        shutil.copy(output / "out/report.html", pages / "report.html")
        lines.append("{download}`Its report <report.html>`")
    language = "toml" if demo == PART else "python"
    lines += ["<details><summary>Source</summary>", f"```{language}\n{text}```", "</details>"]
    return "\n\n".join(lines)


def build(output: Path, demos: list[Path]) -> int:
    source = output / "source"
    shutil.rmtree(source, ignore_errors=True)
    source.mkdir(parents=True)
    for name in LINKED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    pages = source / "docs"
    # The front page includes the README from one folder further down.
    readme = source / "README.md"
    readme.write_text(readme.read_text(encoding="utf-8").replace("](demos/", "](../demos/"), encoding="utf-8")
    sections = [section(demo, output_of(demo, output / "demos"), pages) for demo in demos]
    (pages / "gallery.md").write_text("\n\n".join(["# Gallery", *sections]) + "\n", encoding="utf-8")
    return build_main(["--quiet", "--fail-on-warning", "--fresh-env", str(pages), str(output / "site")])


if __name__ == "__main__":
    folder, *names = sys.argv[1:]
    sys.exit(build(Path(folder).resolve(), [demo for demo in all_demos() if not names or demo.stem in names]))
