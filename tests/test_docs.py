"""The examples in the docstrings, the README and the manual."""

import doctest
import inspect
import re
import shlex
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshrink as js
from jaxshrink.cli.flags import make_parser
from jaxshrink.cli.sweep import read_spec
from jaxshrink.sweeps.asking.spec import make_spec

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = {
    name: getattr(module, name)
    for module in (js, js.baselines, js.scenarios)
    for name in module.__all__
    if callable(getattr(module, name))
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.manual
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_has_an_example_that_runs(name):
    snapshots, steering, covariance = js.scenarios.ula(jax.random.key(0), 40)[:3]
    names = {"jax": jax, "jnp": jnp, "np": np, "js": js}
    names |= {"snapshots": snapshots, "steering": steering, "covariance": covariance}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), names, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def listed(thing, heading):
    """The names in one section of a docstring."""
    section = re.search(rf"^{heading}:\n((?:    .*\n?)+)", inspect.getdoc(thing), re.M)
    return set(re.findall(r"^    (\w+):", section[1], re.M)) if section else set()


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in ("Results", "Status")])
def test_docstring_lists_each_argument_and_the_result(name):
    """Users never construct the two that are left out."""
    thing = PUBLIC[name]
    heading = "Attributes" if inspect.isclass(thing) else "Args"
    assert listed(thing, heading) == set(inspect.signature(thing).parameters)
    assert inspect.isclass(thing) or "\nReturns:\n" in inspect.getdoc(thing)


@pytest.mark.parametrize("owner", [js.Model, js.Results])
def test_a_documented_method_lists_each_argument(owner):
    for name, method in inspect.getmembers(owner, inspect.isroutine):
        if method.__doc__ and not name.startswith("_") and name != "apply":
            arguments = set(inspect.signature(method).parameters) - {"self"}
            assert listed(method, "Args") == arguments, name


def test_the_reference_has_every_public_name():
    entries = re.findall(r"^   jaxshrink\.(\S+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert {attrgetter(entry)(js) for entry in entries} == set(PUBLIC.values())


def test_no_example_is_hidden_from_these_tests():
    """Each block is in a language that they read, or is "py", which marks code not to be run."""
    fences = [re.findall(r"^( *)```(.+)", page.read_text(), re.M) for page in PAGES]
    found = {(bool(indent), language) for page in fences for indent, language in page}
    assert {name for _, name in found if name[0] != "{"} <= {"python", "py", "sh", "toml", "text"}
    assert (False, "python") in found and not {(True, "python"), (True, "toml")} & found


@pytest.mark.manual
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_a_pages_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with jax.numpy_rank_promotion("allow"):
        for code in blocks(page, "python"):
            exec(code, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    """Specs pass their checks, commands parse, and links lead somewhere."""
    monkeypatch.chdir(tmp_path)
    for spec in blocks(page, "toml"):
        Path("spec.toml").write_text(spec)
        assert make_spec(**read_spec(Path("spec.toml"))).points()
    for command in re.findall(
        r"(?<!import )\bjaxshrink ([a-z]+\b[^&\n]*)", "".join(blocks(page, "sh"))
    ):
        assert make_parser().parse_args(shlex.split(command, comments=True)).command
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/specs/*.toml")), ids=lambda p: p.name
)
def test_experiment_specs_are_valid(path):
    assert make_spec(**read_spec(path)).name == path.stem


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_shows_its_pictures_and_stays_small(path):
    text = path.read_text()
    assert text.count('"image/png"') >= 3 and len(text) < 150_000


def first_cell(folder, before=""):
    """What the cell asks pip to install. Without the site packages, jaxshrink is missing."""
    code = "import os, subprocess\n"
    code += "subprocess.run = lambda c, check: print(os.path.basename(c[5]), *c[6:])\n"
    code += before + (ROOT / "notebooks" / "first_cell.py").read_text()
    said = subprocess.run([sys.executable, "-SE", "-c", code], cwd=folder, capture_output=True)
    return (said.stdout or said.stderr).decode().splitlines()[-1]


COLAB = """
import sys, types, zipfile
def upload():
    with zipfile.ZipFile("jaxshrink-1-py3-none-any (1).whl", "w") as wheel:
        wheel.writestr("jaxshrink/py.typed", "")
    return {"a file": b""}
for name in ("google.colab", "google.colab.files"):
    sys.modules[name] = types.SimpleNamespace(upload=upload)
"""


def test_the_first_cell_finds_a_copy_asks_for_one_and_keeps_jax(tmp_path):
    (tmp_path / "jax-0.7.2.dist-info").mkdir()
    (tmp_path / "jax-0.7.2.dist-info" / "METADATA").write_text("Name: jax\nVersion: 0.7.2\n")
    (tmp_path / "other.zip").write_text("not an archive")
    assert "git archive" in first_cell(tmp_path)
    assert first_cell(tmp_path, COLAB) == "jaxshrink-1-py3-none-any.whl jax==0.7.2"
    assert first_cell(tmp_path) == "jaxshrink-1-py3-none-any.whl jax==0.7.2"
    assert first_cell(tmp_path, "SOURCE = 'git+file:///mine'\n") == "mine jax==0.7.2"
    (tmp_path / "jaxshrink" / "jaxshrink").mkdir(parents=True)  # A clone, with the package's name.
    (tmp_path / "jaxshrink" / "jaxshrink" / "py.typed").touch()
    assert first_cell(tmp_path) == "jaxshrink jax==0.7.2"


def test_the_citation_names_this_release():
    assert f"\nversion: {js.__version__}\n" in (ROOT / "CITATION.cff").read_text()
