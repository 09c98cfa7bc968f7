"""Every Python block of the manual runs, every example runs, and every link leads somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.S | re.M)


def run(script, folder):
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_page_s_code_runs_in_order(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page)))
    printed, shown = run(tmp_path / "page.py", tmp_path), blocks(page, "text")
    assert page.name != "tutorial.md" or printed == "".join(shown)


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs_and_prints(example, tmp_path):
    assert run(example, tmp_path).strip()
    draws = f"`{example.stem}.png`" in example.read_text()
    assert [path.name for path in tmp_path.iterdir()] == [f"{example.stem}.png"] * draws


def test_the_first_example_needs_no_extra(tmp_path):
    extras = ("sklearn", "numba", "matplotlib", "pandas", "tqdm", "distributed")
    blocked = f"import sys\nsys.modules.update(dict.fromkeys({extras}))\n"
    (tmp_path / "first.py").write_text(blocked + blocks(PAGES[0])[0])
    assert "optimal" in run(tmp_path / "first.py", tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#([^)]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M)
        assert anchor in [
            re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
        ]


def test_the_gallery_quotes_every_example():
    gallery = ROOT / "docs" / "gallery.md"
    names = re.findall(r"examples/(\w+\.py)\)", gallery.read_text())
    assert sorted(names) == sorted(path.name for path in (ROOT / "examples").glob("*.py"))
    for name, excerpt in zip(names, blocks(gallery, "py"), strict=True):
        assert " ".join(excerpt.split()) in " ".join((ROOT / "examples" / name).read_text().split())
