"""The code that users are shown: the README, the manual, the demos and the installed package."""

import os
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
from firedrake.adjoint import pause_annotation
from models import run

import firedrake_bilinear

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {"harvesting": 0, "least_drag": 4, "robin_coefficient": 3}


@pytest.fixture(autouse=True)
def like_a_new_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pause_annotation()


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code_in(page)], ids=lambda p: p.name)
def test_the_code_on_a_page_runs_and_prints_what_the_page_shows(page, capsys):
    names = {}
    exec(code_in(page), names)
    assert names["result"].converged and list(Path().glob("control.*"))
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL):
        assert all(line in printed for line in shown.splitlines() if not re.search(r"\d", line))
        assert re.findall(r"\d\.\d{7}(?=\d{8})", shown)[-1] in printed  # the last J


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    for page in PAGES:
        links = re.findall(r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)', page.read_text())
        for name, anchor in links:
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors_of(target), f"{page.name}: {name}#{anchor}"


def test_the_manual_names_every_export_and_shows_every_demo():
    reference, gallery = ((ROOT / "docs" / f"{n}.md").read_text() for n in ("reference", "gallery"))
    assert all(name in reference for name in firedrake_bilinear.__all__)
    assert all(f"pictures/{demo.stem}.png" in gallery for demo in ROOT.glob("demos/*.py"))


@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("*.py")), ids=lambda p: p.stem)
def test_a_demo_converges_and_draws(demo, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(demo), str(SMALL.get(demo.stem, 8))])
    names = runpy.run_path(str(demo))
    result = names["result"] if "result" in names else names["solver"].result
    assert result.converged and result.tape == "fast tape"
    assert result.objective <= names.get("tao_objective", result.history[0].objective)
    assert Path(f"{demo.stem}.png").stat().st_size > 10_000


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_solves_the_example(source, tmp_path):
    def succeed(*command, **options):
        finished = run(*map(str, command), **options)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout

    copy = tmp_path / "copy"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "results", "build"))
    if source == "wheel":
        succeed(sys.executable, "-m", "build", "--no-isolation", copy)
        requirement = next(copy.glob("dist/*.whl"))
    else:
        git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost")
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
            succeed(*git, *arguments)
        requirement = f"git+{copy.as_uri()}"
    offline = ("--no-deps", "--no-build-isolation", "--no-index", "--target", "site")
    succeed(sys.executable, "-m", "pip", "install", *offline, requirement)
    assert Path("site/firedrake_bilinear/py.typed").exists()

    command = (sys.executable, "-m", "firedrake_bilinear", "--cells", 16, "--output", "out")
    printed = succeed(*command, env={**os.environ, "PYTHONPATH": str(tmp_path / "site")})
    assert "Converged" in printed and "WARNING" not in printed
    assert {path.name for path in Path("out").iterdir()} == {"control.png", "history.csv"}
