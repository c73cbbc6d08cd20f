"""The method `auto`, which picks another method from the arguments and the data.

It picks in two steps. `before_the_data` settles the cases that the arguments decide. Otherwise each
problem is tested for correlated snapshots and heavy tails, and `sort_out` gives it a method.

Unless the user says whether the signal is in the snapshots, either choice gives way to `keeping`
wherever a strong source lies within 1 dB of the look. With `pulses` it does not: a radar's
secondary data hold no target, and what lies near the look there is clutter.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.core.rows import Block
from jaxshrink.estimators.blends import HALVES, QUARTERS, RUNS
from jaxshrink.estimators.diagnosis import Diagnosis
from jaxshrink.methods.method import Call, Method
from jaxshrink.methods.table import BLENDS, METHODS, SPARE

# The serial correlation, in standard errors, from which `stap-cv` holds out quarters. It is below
# the usual threshold: a false alarm costs only time, and a miss 3 dB after a Hann window in range.
_CORRELATED_CELLS = 2.0


def before_the_data(
    options: Mapping[str, Any], only_covariance: bool, has_sector: bool
) -> tuple[str, str] | None:
    """The method that `auto` stands for and why, if that does not depend on the snapshots."""
    if options.get("signal"):
        return "extract", "chose extract, because the wanted signal is in the snapshots"
    if only_covariance:
        return "s2cm-ae", "only a covariance was given"
    if options.get("manifold") is True and options.get("signal") is None and has_sector:
        return "extract", "chose extract, because a sector was given"
    return None


SIGHTED = "chose extract, because a strong source within 1 dB of the look is taken for the signal"


def extracting(only_covariance: bool) -> Method:
    """`extract`, or what can be done of it without the snapshots."""
    return SPARE if only_covariance else METHODS["extract"]


def looks_for_signal(call: Call) -> bool:
    """Whether the data decide if there is one, which `options.choose` marks as `signal=None`."""
    return call.method.native and call.options.get("signal", False) is None


def keeping(call: Call, only_covariance: bool = False) -> Call:
    """What runs in place of a call that `looks_for_signal`, where it finds one."""
    method = extracting(only_covariance)
    return Call.of(method, {name: x for name, x in call.options.items() if method.takes(name)})


def waits_for_data(call: Call) -> bool:
    return call.method == METHODS["auto"]


class Choice(NamedTuple):
    """The name of a method or of a blend, its block lengths, and the options to switch on."""

    method: str
    block: Block = None
    switches: tuple[str, ...] = ()


def _choice(call: Call, has_target: bool, findings: tuple[bool, ...]) -> Choice:
    """The rules. The first that holds decides."""
    heavy, correlated, deficient, familiar = findings
    block, persymmetric = call.options.get("block"), call.options.get("persymmetric")
    if "pulses" in call.options:
        runs = correlated and not (call.geometric or persymmetric)  # Those imply them.
        return Choice("stap-cv", None, ("heavy_tails",) * heavy + ("correlated",) * runs)
    if call.geometric:
        # The network holds nothing out, and so needs independent snapshots. The folds do not.
        light = "manifold-cv" if correlated or deficient or persymmetric else "learned"
        return Choice("geometry" if heavy else light)
    if heavy:
        # `RUNS` serve independent snapshots too, which saves a compilation. Persymmetric ones need
        # a `block` of None instead, which leaves out each snapshot with its mirror image.
        return Choice("models", block if persymmetric and not correlated else block or RUNS)
    if correlated and not block:
        return Choice("loadings", RUNS)
    # The learned model has no use for a target, blocks or forward-backward averaging.
    suits = familiar and not (deficient or has_target or block or persymmetric)
    return Choice("learned" if suits else "s2cm-cv", block)


def candidates(call: Call, has_target: bool) -> list[Choice]:
    """Each choice that some findings lead to."""
    every = itertools.product((False, True), repeat=4)
    return list(dict.fromkeys(_choice(call, has_target, findings) for findings in every))


def sort_out(call: Call, found: Diagnosis, has_target: bool) -> dict[Choice, list[int]]:
    """The positions of the problems that each choice gets, in a batch with these diagnoses."""
    correlated = found.correlated | ("pulses" in call.options and found.score > _CORRELATED_CELLS)
    table = np.column_stack([found.heavy, correlated, found.deficient, found.familiar])
    choose, subsets = cache(partial(_choice, call, has_target)), defaultdict(list)
    for position, findings in enumerate(table.tolist()):
        subsets[choose(tuple(findings))].append(position)
    return subsets


def stand_in(call: Call, choice: Choice) -> Call:
    """The call that carries out a choice, with those of `auto`'s options that apply."""
    method = replace((METHODS | BLENDS)[choice.method], mends=True)
    options = dict.fromkeys(choice.switches, True) | call.options
    options |= {} if choice.block is None else {"block": choice.block}
    options = {name: value for name, value in options.items() if method.takes(name)}
    # `auto` has ruled out a signal by now, so the geometric method must not see a trial's sector.
    return Call.of(method, options | ({"signal": False} if call.geometric else {}))


def explain(diagnosis: Diagnosis, choice: Choice, share: float) -> tuple[str, str]:
    """The leading method, and why `auto` chose as it did. `share` is the STE's, in a blend."""
    serial = f"serial correlation of {diagnosis.score:.1f} standard errors"
    texture = f"excess variance of log power {max(diagnosis.texture, 0):.2f}"
    correlated = diagnosis.correlated or "correlated" in choice.switches
    findings = [
        f"correlated snapshots ({serial})" if correlated else "no clear correlation",
        f"heavy tails ({texture})" if diagnosis.heavy else "no clear heavy tails",
    ]
    if diagnosis.deficient:
        findings.append("a rank below min(L, N)")
    lengths: Any = choice.block if isinstance(choice.block, tuple) else [choice.block]
    in_blocks = bool(choice.block)
    if choice.block == RUNS:
        lengths = [-(-diagnosis.kept // number) for number in (QUARTERS, HALVES)]
        in_blocks = bool(diagnosis.correlated)
    blocks = f", leaving out blocks of {' and '.join(map(str, lengths))}" if in_blocks else ""
    method, averaged = choice.method, ""
    if method == "stap-cv":
        blocks = " for these pulses" + ", leaving out quarters" * bool(correlated)
    elif method == "loadings":
        method, averaged = "s2cm-cv", "; the weights are averaged with those of leave-one-out"
    elif method == "geometry":
        method, averaged = "manifold-cv", f"; the snapshots' powers were {share:.0%} levelled"
    elif method == "models":
        method = "ste-cv2" if share > 0.5 else "s2cm-cv"
        averaged = f"; the weights are {share:.0%} ste-cv2 and the rest s2cm-cv"
    return method, f"chose {method}{blocks}, because the data show {', '.join(findings)}{averaged}"
