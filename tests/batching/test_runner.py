"""The batch runner: subsets, memory, and the accelerator's layout run on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshrink as js
from jaxshrink.batching import runner
from jaxshrink.batching.layout import Layout, padded_size
from jaxshrink.batching.runner import Job, Runner

VALUES = np.random.default_rng(0).normal(size=(100, 64))


def task(scale, row):
    return jnp.linalg.norm(jnp.sort(jnp.outer(row, row), axis=None)) * scale


def job(lanes=8):
    return Job(
        task, np.float64(2), VALUES.__getitem__, Layout(tuple(jax.devices()), lanes, 3, True)
    )


@pytest.fixture
def calls(monkeypatch):
    """The (layout, indices, results) of every call to a device."""
    made, call = [], runner._call

    def noting(program, layout, job, indices):
        made.append((layout, indices, call(program, layout, job, indices)))
        return made[-1][2]

    monkeypatch.setattr(runner, "_call", noting)
    return made


def test_sizes_are_few_and_waste_little():
    sizes = np.array([padded_size(count) for count in range(1, 20_000)])
    counts = np.arange(1, 20_000)
    assert (sizes >= counts).all() and (sizes[32:] <= 1.5 * counts[32:]).all()
    assert len(set(sizes[:1000])) <= 13 and len(set(sizes[32:48])) == 1


@pytest.mark.core
def test_any_subset_runs_on_one_program(compilations):
    for subset in (np.arange(100), np.array([7]), np.array([90, 3, 41]), np.arange(0, 100, 3)):
        assert_allclose(Runner(10**9).run(job(), subset), 2 * (VALUES[subset] ** 2).sum(1))
    assert len(compilations) == 1


@pytest.mark.core
def test_the_compilers_own_figure_sizes_the_batch(calls):
    wide = Runner(10**9).await_program(job(32))[0].bytes
    assert wide > 32 * 64**2 * 8
    assert_allclose(Runner(wide // 3).run(job(32), np.arange(100)), 2 * (VALUES**2).sum(1))
    assert 4 <= calls[0][0].lanes <= 10
    with pytest.raises(ValueError, match="does not fit"):
        Runner(1000).run(job(), np.arange(3))


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_batch(error, monkeypatch):
    tried, call = [], runner._call

    def cramped(program, layout, job, indices):
        tried.append(layout.lanes)
        if layout.lanes > 2:
            raise error(message)
        return call(program, layout, job, indices)

    monkeypatch.setattr(runner, "_call", cramped)
    message = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 16GiB"
    assert_allclose(Runner(10**9).run(job(), np.arange(12)), 2 * (VALUES[:12] ** 2).sum(1))
    assert tried == [8, 4, 2, 2]
    message = "INTERNAL: something else"
    with pytest.raises(error, match="something else"):
        Runner(10**9).run(job(), np.arange(12))


def in_both_layouts(calls, request, scenario, method, **settings):
    """Each trial's steps, and the (layout, steps) of each estimating call as on an accelerator."""
    on_cpu = js.sweep(scenario, 16, [method], **settings, progress=False).data
    calls.clear()
    request.getfixturevalue("accelerator")
    wide = js.sweep(scenario, 16, [method], **settings, progress=False).data

    settled = (on_cpu.status == 0).values
    assert_array_equal(wide.status, on_cpu.status)
    assert_allclose(wide.loss.values[settled], on_cpu.loss.values[settled], 1e-5)  # float32 draws
    assert calls[0][0].lanes == settings["trials"]
    passes = [(layout, got.steps.ravel()) for layout, _, (got, _) in calls if hasattr(got, "steps")]
    return on_cpu.steps.values.ravel(), passes


def test_slow_trials_get_a_pass_of_their_own_and_the_layouts_agree(calls, request):
    steps, passes = in_both_layouts(calls, request, "stap", "ste-cv2", trials=512)
    assert steps.max() > 3 * np.median(steps)
    done = 0
    for layout, taken in passes:  # Each batch runs as long as its slowest lane, in all lanes.
        batches = np.resize(taken, (-(-len(taken) // layout.lanes), layout.lanes))
        done += layout.lanes * batches.max(1).sum()
    assert steps.sum() <= done < 2 / 3 * len(steps) * steps.max()


def test_auto_iterates_only_the_trials_that_need_it_and_the_layouts_agree(calls, request):
    scene = {"sensors": 6, "texture_shape": 2}
    method = {"name": "auto", "block": 1}
    steps, passes = in_both_layouts(calls, request, "ula", method, trials=256, parameters=scene)
    assert 0.2 < (steps == 0).mean() < 0.8
    assert sum(len(taken) for _, taken in passes) == len(steps)
    assert sum(len(taken) for _, taken in passes if taken.any()) == (steps > 0).sum()


def test_an_accelerators_batch_is_as_wide_as_the_problems_and_the_workspace_allow(
    accelerator, calls
):
    js.fit(np.resize(VALUES, (257, 9, 3)), np.ones(3), "oas", progress=False)
    assert [len(indices) for layout, indices, _ in calls if layout.lanes >= 257] == [257]
    calls.clear()
    settings = {"parameters": {"sensors": 33}, "memory_mb": 100, "progress": False}
    js.sweep("ula", 33, ["smi"], trials=64, **settings)
    assert 50e6 < max(layout.lanes for layout, *_ in calls) * 1.85e6 < 100e6


def test_a_leaderboard_draws_and_estimates_in_one_wide_batch(calls, request):
    def board():
        calls.clear()
        return js.leaderboard(against=["oas", "smi"], scenes=["few"], trials=300, progress=False)

    board()
    on_cpu = np.concatenate([got.loss for *_, (got, _) in calls if hasattr(got, "loss")])
    request.getfixturevalue("accelerator")
    board()
    assert [layout.lanes for layout, *_ in calls] == [384, 384, 384]
    assert_allclose(np.concatenate([got.loss for *_, (got, _) in calls[1:]]), on_cpu, 1e-5)


def test_detect_sends_an_accelerator_all_its_cells_at_once(calls, request):
    cells = np.random.default_rng(0).normal(size=(3, 100, 4, 2)) @ [1, 1j]
    on_cpu = js.detect(cells, np.ones((2, 4)), 8, censor=False).p_value
    calls.clear()
    request.getfixturevalue("accelerator")
    assert_allclose(js.detect(cells, np.ones((2, 4)), 8, censor=False).p_value, on_cpu, 1e-8)
    assert [(layout.lanes, len(indices)) for layout, indices, _ in calls] == [(384, 300)]
