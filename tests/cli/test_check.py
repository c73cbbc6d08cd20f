"""`jaxshrink check`: its rows, that each can fail, and what it says of a mock of cuSOLVER."""

import re
from unittest.mock import Mock

import numpy as np
import pytest
import reference as ref

import jaxshrink as js
from jaxshrink.cli.main import main
from jaxshrink.core import linalg
from jaxshrink.studies.checkup import examining, jobs, yardsticks
from jaxshrink.studies.checkup.yardsticks import Size


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(yardsticks, "_SECONDS", 0.01)
    for module in yardsticks, jobs:
        monkeypatch.setattr(module, "SIZES", (Size(3, 6), Size(4, 8)))


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (11604, r"11\.6\.4 .*one at a time for N > 32.*upgrade"),
        (11700, r"11\.7\.0 .*one at a time"),
        (11701, r"11\.7\.1 \(faulty.*wrong eigenvectors.*11\.7\.3\.90"),
        (11702, r"11\.7\.2 \(faulty"),
        (11703, r"11\.7\.3 \(good"),
        (12004, r"12\.0\.4 \(good"),
        (RuntimeError("the library was not found"), r"unknown .*before 11\.7\.1"),
        (None, "not used"),
    ],
)
def test_the_report_explains_the_version(monkeypatch, capsys, answer, expected):
    versions = answer and Mock(cusolver_get_version=Mock(side_effect=[answer]))
    monkeypatch.setattr("jax._src.lib.cuda_versions", versions)
    monkeypatch.setattr(jobs, "TELLING", [])
    monkeypatch.setattr(yardsticks, "SIZES", [])
    assert main(["check"]) == 0
    assert re.search(f"^cuSOLVER: {expected}", capsys.readouterr().out, re.MULTILINE)


def test_check_reports_and_can_fail(monkeypatch, capsys):
    def run(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()[code]

    monkeypatch.setattr(jobs, "TELLING", ["oas"])
    report = run("check --trials 20")
    assert len(re.findall(r"^eigh .* ok$", report, re.MULTILINE)) == 4
    assert len(re.findall(r"^oas .* single .* ok$", report, re.MULTILINE)) == 2
    assert report.count("  nothing to compare\n") == 2
    assert "jax: " in report and "no accelerator" in report and "--all" in report
    monkeypatch.setattr(yardsticks, "SIZES", [])  # Each row of eigh compiles anew in every run.
    monkeypatch.setattr(examining, "default_platform", lambda: "gpu")
    monkeypatch.setattr("jaxshrink.cli.check.METHODS", {"oas": None})
    monkeypatch.setattr(jobs, "TELLING", [])
    assert len(re.findall(r"^oas .* ok$", run("check --all --trials 20"), re.MULTILINE)) == 4
    monkeypatch.setattr(examining, "SINGLE_DB", 1e-12)
    assert "agree with the CPU: oas in single" in run("check --methods oas --trials 20", 1)
    assert "did you mean 'oas'" in run("check --methods oaz", 1)
    monkeypatch.setattr(yardsticks, "SIZES", [Size(3, 6)])
    monkeypatch.setattr(linalg, "eigh", lambda x: linalg._plain_eigh(x.conj()))
    assert "eigh in double at N = 3, eigh in single" in run("check --trials 20", 1)


def test_the_full_check_has_a_row_for_each_job_with_its_yardsticks(monkeypatch, capsys):
    everything = jobs.of_everything(24)
    wanted = "s2cm-cv s2cm-ae ste-cv1 ste-cv2 ste-ae auto learned-manifold detect track train"
    assert {job.name for job in everything} == {*wanted.split(), "sweep_detection"}
    others = [job for job in everything if job.name in ("detect", "sweep_detection")]
    monkeypatch.setattr(jobs, "of_everything", lambda _: [everything[0], *others])
    assert main(["check", "--full", "--trials", "24"]) == 0
    report = capsys.readouterr().out
    assert re.search(
        r"^s2cm-cv +3 +6  single +\S+ +0 +\S+( +[\d,]+){3} +\S+/\S+  ok$", report, re.M
    )
    assert len(re.findall(r"^(detect|sweep_detection) .* single .* ok$", report, re.M)) == 2


@pytest.mark.parametrize(
    ("wrong", "by", "precision", "verdict"),
    [
        (1000, 1e-5, "double", "ok"),
        (50, 0.01, "double", "DIFFERS"),
        (5, np.nan, "double", "DIFFERS"),
        (1000, 0.05, "single", "ok"),
        (100, 3.0, "single", "DIFFERS"),
        (1000, np.nan, "single", "DIFFERS"),
    ],
)
def test_a_fault_in_some_lanes_is_seen(wrong, by, precision, verdict):
    reference = np.linspace(-5, 0, 1000)
    errors = np.r_[np.zeros(1000 - wrong), np.resize([by, -by], wrong)]
    assert examining.judge(reference + errors, reference, precision)[0] == verdict


def test_the_numpy_loop_is_the_papers_method():
    rows = yardsticks.snapshots_of(np.random.default_rng(0), 20, 40)
    weights = yardsticks.numpy_s2cm_cv(rows, np.ones(20))
    assert ref.gap(weights / weights.sum(), js.s2cm_cv(rows, np.ones(20)).weights) < 0.02
