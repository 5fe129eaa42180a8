"""Puts small faults into a copy of the trusted code, and counts how many the tests catch.

Each fault makes some bound unsound, and not just looser. One that survives shows a missing test.
"""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Fault(NamedTuple):
    """The text ``old``, which occurs once in the package's ``file``, becomes ``new``."""

    name: str
    file: str
    old: str
    new: str
    #: Paths under ``tests/``, the likeliest to catch it first.
    tests: Sequence[str]
    #: Whether it is in a fused function. Only then are kernels compiled.
    fused: bool = False


AGAINST_THE_TRUTH = [
    "proof/test_networks.py::test_intermediate_and_output_bounds_enclose",
    "proof/test_networks.py::test_no_bound_passes_the_truth",
]

THE_DUAL = ["proof/test_networks.py", "trust/test_differential.py"]
LARGE_PATHS = ["proof/test_large_paths.py", "krelu/test_fanin.py"]
THE_INTERFACE = ["trust/test_interface.py", "trust/test_nonsense.py"]

FAULTS = [
    Fault(
        "down-rounds-up",
        "_base/rounding.py",
        "alpha=-2 * unit(result.dtype)",
        "alpha=2 * unit(result.dtype)",
        ["proof/test_rounding.py"],
    ),
    Fault(
        "gamma-counts-one-rounding",
        "_base/rounding.py",
        "-count * math.log1p",
        "-min(count, 1) * math.log1p",
        ["proof/test_worst_cases.py", "proof/test_rounding.py"],
    ),
    Fault(
        "dual-exponent-1%-high",
        "_base/norms.py",
        "else norm / (norm - 1))",
        "else 1.01 * norm / (norm - 1))",
        ["propagation/test_bounds.py::test_a_linear_model_gets_the_dual_norm"],
    ),
    Fault(
        "length-without-rounding",
        "_base/norms.py",
        "grown(p_norm(values, 2)[:, 0], values.shape[1] + POWER_ROUNDINGS)",
        "p_norm(values, 2)[:, 0]",
        ["proof/test_rounding.py"],
    ),
    Fault(
        "cholesky-residual-dropped",
        "_base/spectra.py",
        "(rest + gamma(count, gram.dtype) * sizes)",
        "(gamma(count, gram.dtype) * sizes)",
        ["proof/test_spectra.py"],
    ),
    Fault(
        "between-frequencies-ignored",
        "_base/spectra.py",
        "width) * down * across",
        "width)",
        ["proof/test_spectra.py"],
    ),
    Fault(
        "moved-centre-ignored",
        "_model/regions.py",
        "up(eps.flatten(1) + moved)",
        "up(eps.flatten(1))",
        ["proof/test_deployed.py::test_regions_round_outwards_and_counterexamples_inwards"],
    ),
    Fault(
        "box-rounded-inwards",
        "_model/regions.py",
        "rounded_down(self.lower, dtype)",
        "rounded_up(self.lower, dtype)",
        ["proof/test_rounding.py"],
    ),
    Fault(
        "room-without-its-unit",
        "_model/inputs.py",
        "sides[1] / self.unit",
        "sides[1]",
        ["propagation/test_bounds.py::test_a_cut_ball_of_normalised_inputs_is_the_one_in_pixels"],
    ),
    Fault(
        "relu-chord-1%-low",
        "_model/layers/hinges.py",
        "* 0, slope, below)",
        "* 0, slope, 0.99 * below)",
        AGAINST_THE_TRUTH,
    ),
    Fault(
        "dense-sum-rounds-once",
        "_model/layers/affine.py",
        "Roundings(terms + 1, outputs + 1,",
        "Roundings(1, outputs + 1,",
        ["proof/test_worst_cases.py"],
    ),
    Fault(
        "silu-minimum-1%-off",
        "_model/layers/smooth.py",
        "-1.2784645427610738",
        "-1.2912491881886845",
        [
            "layers/test_contract.py::test_contract[0.4-silu]",
            "proof/test_layers.py::test_lines_and_intervals_hold_against_mpmath[silu]",
        ],
    ),
    Fault(
        "bisection-residual-dropped",
        "_model/layers/curves.py",
        "residual(near) - 1.01 * before",
        "residual(near)",
        ["layers/test_smooth.py"],
    ),
    Fault(
        "mccormick-sign-flipped",
        "_model/layers/products.py",
        "self.radius), value=0.5)",
        "self.radius), value=-0.5)",
        ["layers/test_coupled.py"],
    ),
    Fault(
        "log-sum-exp-chord-1%-low",
        "_model/layers/softmax.py",
        "(level + (total - 1) + error)",
        "(0.99 * (level + (total - 1)) + error)",
        ["layers/test_coupled.py"],
    ),
    Fault(
        "activation-error-dropped",
        "_proof/intervals.py",
        "bounds.lower - (ends[0] + deployed)",
        "bounds.lower - deployed",
        ["proof/test_layers.py::test_lines_and_intervals_hold_against_mpmath"],
    ),
    Fault(
        "bias-rounding-dropped",
        "_proof/intervals.py",
        "own + relative * counts.constant.detach()",
        "own + 0 * counts.constant.detach()",
        AGAINST_THE_TRUTH,
    ),
    Fault(
        "transpose-rounding-dropped",
        "_proof/crown/reference.py",
        "gamma(counts.backward + counts.folded, dtype)",
        "0.0",
        ["proof/test_worst_cases.py"],
    ),
    Fault(
        "coefficient-underflow-dropped",
        "_proof/crown/reference.py",
        "self._mass * (2 * tiny(self._mass.dtype))",
        "self._mass * 0",
        ["proof/test_worst_cases.py"],
    ),
    Fault(
        "envelope-sides-swapped",
        "_proof/crown/envelopes.py",
        "spread, value=-1)",
        "spread, value=1)",
        AGAINST_THE_TRUTH,
        fused=True,
    ),
    Fault(
        "far-side-halved",
        "_proof/crown/envelopes.py",
        ".add(apart.relu(), alpha=2)",
        ".add(apart.relu(), alpha=1)",
        [
            "propagation/test_bounds.py::test_the_far_side_is_reached_where_the_lines_are_furthest_apart"
        ],
    ),
    Fault(
        "earlier-error-dropped-at-lines",
        "_proof/crown/envelopes.py",
        "self._steepest * earlier",
        "0 * earlier",
        ["proof/test_deployed.py::test_a_network_that_float32_gets_wrong"],
    ),
    Fault(
        "neuron-error-dropped",
        "_proof/crown/backsubstitution.py",
        "up(deviations + error[:, None])",
        "up(deviations)",
        ["proof/test_worst_cases.py"],
    ),
    Fault(
        "last-ball-1%-small",
        "_proof/crown/backsubstitution.py",
        "sizes * radius[rows.owner, None]",
        "0.99 * sizes * radius[rows.owner, None]",
        ["proof/test_balls.py"],
    ),
    Fault(
        "smallest-unit-for-largest",
        "_proof/l2/balls.py",
        "region.unit.flatten(1).amax(1)",
        "region.unit.flatten(1).amin(1)",
        ["proof/test_balls.py"],
    ),
    Fault(
        "maximum-follows-one-argument",
        "_proof/l2/lipschitz.py",
        "pulled = [weights, weights]",
        "pulled = [weights]",
        ["proof/test_balls.py"],
    ),
    Fault(
        "relu-forgets-its-lower-corner",
        "_proof/dual/relus.py",
        ".clamp_(min=rest * lower).relu_()",
        ".relu_()",
        THE_DUAL,
    ),
    Fault(
        "split-keeps-the-other-side",
        "_proof/dual/relus.py",
        "(1 - splits).clamp_(max=1).mul_(lower), (1 + splits)",
        "(1 + splits).clamp_(max=1).mul_(lower), (1 - splits)",
        THE_DUAL,
    ),
    Fault(
        "map-has-no-rounding",
        "_proof/dual/terms.py",
        "on_x.abs().mul_(errors).sum(1)",
        "on_x.abs().mul_(errors * 0).sum(1)",
        THE_DUAL,
    ),
    Fault(
        "group-takes-the-highest-vertex",
        "_proof/dual/groups.py",
        "self.values.amin(2, keepdim=True)",
        "self.values.amax(2, keepdim=True)",
        THE_DUAL,
    ),
    Fault(
        "curve-group-swaps-its-lines",
        "_proof/dual/groups.py",
        "return [least, most]",
        "return [most, least]",
        ["layers/test_smooth.py", *THE_DUAL],
    ),
    Fault(
        "curve-split-1%-inside",
        "_proof/dual/curves.py",
        "lower + raised * step - doubt",
        "lower + 1.01 * raised * step - doubt",
        THE_INTERFACE,
    ),
    Fault(
        "upper-bound-loses-its-sign",
        "_proof/dual/targets.py",
        "sign = 1 - 2 * (sides >= block.size)",
        "sign = 1 - 2 * (sides > block.size)",
        THE_DUAL,
    ),
    Fault(
        "stale-cuts-are-taken",
        "_proof/dual/constraints.py",
        "return relaxation._numberings[self.block] is self._numbering",
        "return True",
        THE_INTERFACE,
    ),
    Fault(
        "fan-in-reach-1%-short",
        "_proof/cuts/fan_in.py",
        "reach + errors + (error",
        "0.99 * reach + errors + (error",
        ["krelu/test_fanin.py"],
    ),
    Fault(
        "window-level-below-its-floor",
        "_proof/cuts/windows.py",
        "choice.parameters.clamp(0, 1)",
        "choice.parameters.clamp(max=1)",
        ["krelu/test_windows.py"],
    ),
    Fault(
        "sparse-multipliers-of-any-sign",
        "_proof/cuts/sparse.py",
        "multipliers = choice.multipliers.relu()",
        "multipliers = choice.multipliers",
        THE_INTERFACE,
    ),
    Fault(
        "box-cut-takes-the-lesser-limit",
        "_proof/cuts/sparse.py",
        "limits = np.maximum(variables.most(-slopes)",
        "limits = np.minimum(variables.most(-slopes)",
        ["krelu/test_cuts.py"],
    ),
    Fault(
        "ball-limit-1%-low",
        "_proof/l2/constraints.py",
        "in_radii = 1 + size",
        "in_radii = 0.99 + size",
        ["proof/test_balls.py", "ascent/test_ball.py"],
    ),
    Fault(
        "children-have-one-sign",
        "_proof/trees/neurons.py",
        "(STEPS - point).masked_fill(is_relu, -1)",
        "(STEPS - point).masked_fill(is_relu, 1)",
        THE_INTERFACE,
    ),
    Fault(
        "closed-nodes-are-forgotten",
        "_proof/trees/tree.py",
        "self._close_at(self.root, self.bound.masked_fill(~done, math.inf))",
        "pass",
        THE_INTERFACE,
    ),
    Fault(
        "a-resolvent-has-the-better-bound",
        "_proof/trees/lemmas.py",
        "min(bound, self._bounds[other])",
        "max(bound, self._bounds[other])",
        ["search/test_simplex.py"],
    ),
    Fault(
        "weak-rows-clash-with-no-margin",
        "_proof/farkas.py",
        "(excess == 0 and any(row.strict for _, row in used))",
        "excess == 0",
        ["verification/test_no_margin.py"],
    ),
    Fault(
        "clipping-1%-too-far",
        "_proof/trees/boxes.py",
        "grown(radii * radius, FEW)",
        "grown(0.99 * radii * radius, FEW)",
        [
            "search/test_search.py::test_input_splitting_alone_closes_in_on_a_grids_minimum",
            *THE_INTERFACE,
        ],
    ),
    Fault(
        "clipped-part-is-forgotten",
        "_proof/trees/boxes.py",
        "self._clipped_at = torch.minimum(self._clipped_at, closed)",
        "pass",
        THE_INTERFACE,
    ),
    Fault(
        "any-question-will-do",
        "_proof/known.py",
        "if bound and self._rows.get(bound.question) == row",
        "if bound",
        THE_INTERFACE,
    ),
    Fault(
        "chain-drops-earlier-errors",
        "_proof/crown/envelopes.py",
        "self._steepest, on_input)",
        "self._steepest, 0 * on_input)",
        LARGE_PATHS,
    ),
    Fault(
        "anchor-box-halved",
        "_proof/crown/backsubstitution.py",
        "rows.size_at(self.references.reach(index)), terms)",
        "rows.size_at(self.references.reach(index) / 2), terms)",
        LARGE_PATHS,
    ),
    Fault(
        "chain-anchor-box-halved",
        "_proof/crown/chain.py",
        "reach = grown(reach, reach",
        "reach = grown(reach / 2, reach",
        LARGE_PATHS,
    ),
    Fault(
        "noise-box-halved",
        "_proof/relaxation/maps.py",
        "grown(most, 2)",
        "grown(most / 2, 2)",
        LARGE_PATHS,
    ),
    Fault(
        "noise-offsets-dropped",
        "_proof/relaxation/walk.py",
        "offsets + links.times(shift)[..., 0]",
        "offsets",
        LARGE_PATHS,
    ),
    Fault(
        "noise-skips-x",
        "_proof/dual/lagrangian.py",
        "(on_noise * slope).neg_()",
        "(on_noise * slope).mul_(-0.5)",
        ["trust/test_differential.py", *LARGE_PATHS],
    ),
    Fault(
        "kept-errors-dropped",
        "_proof/relaxation/matrices.py",
        "self.kept_errors[i][..., None]",
        "0 * self.kept_errors[i][..., None]",
        LARGE_PATHS,
    ),
    Fault(
        "kept-box-halved",
        "_proof/relaxation/walk.py",
        "up(upper).clamp(min=0))",
        "up(upper).clamp(min=0) / 2)",
        LARGE_PATHS,
    ),
    Fault(
        "orbit-ignores-kinks",
        "_model/layers/orbits.py",
        "0.71 * arc",
        "0.0 * arc",
        ["perturbations/test_changes.py::test_an_orbit_lies_between_its_lines"],
    ),
    Fault(
        "orbit-ignores-curvature",
        "_model/layers/orbits.py",
        "arc * (2 * arc + 1.5 * step) / 8",
        "0 * arc",
        ["perturbations/test_changes.py::test_an_orbit_lies_between_its_lines"],
    ),
    Fault(
        "a-place-is-skipped",
        "_proof/trees/covers.py",
        "middle, middle + 1)",
        "middle, middle + 2)",
        ["perturbations/test_sparse.py"],
    ),
    Fault(
        "a-cover-takes-its-best-row",
        "_proof/trees/covers.py",
        "self.known.lower.amin(1).masked_fill",
        "self.known.lower.amax(1).masked_fill",
        ["perturbations/test_sparse.py", "perturbations/test_changes.py"],
    ),
    Fault(
        "one-more-row-is-excused",
        "_api/certification/sparing.py",
        "[1][self._spare :]",
        "[1][self._spare + 1 :]",
        ["properties/test_ready_made.py"],
    ),
    Fault(
        "product-without-its-cross-terms",
        "_proof/crown/zonotopes.py",
        "for run in crossed.split(self._run, 1) if pairs",
        "for run in crossed.split(self._run, 1) if 0",
        ["proof/test_zonotopes.py"],
    ),
]


def first_failure(tests: Sequence[str], fault: Fault | None) -> str | None:
    """Runs pytest on a copy of the project that has the ``fault``, until a test fails."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in ("krelu_torch", "tests", "scripts"):
            shutil.copytree(ROOT / part, copy / part)
        shutil.copy(ROOT / "pyproject.toml", copy)
        if fault is not None:
            path = copy / "krelu_torch" / fault.file
            source = path.read_text(encoding="utf-8")
            if source.count(fault.old) != 1:
                sys.exit(f"{fault.name}: its text does not occur exactly once in {fault.file}")
            path.write_text(source.replace(fault.old, fault.new), encoding="utf-8")
        environment = {
            "KRELU_CACHE": str(ROOT / ".pytest_cache" / "kernels"),
            **os.environ,
            "KRELU_KERNELS": "wait" if fault is not None and fault.fused else "off",
            "PYTHONPATH": folder,
        }
        options = ["--exitfirst", "--quiet", "--tb=no", "--hypothesis-profile=unshrunk"]
        run = subprocess.run(
            [sys.executable, "-m", "pytest", *options, *tests],
            cwd=copy,
            env=environment,
            capture_output=True,
            text=True,
        )
    if run.returncode == 0:
        return None
    # A fault that only keeps the tests from being collected has not been caught.
    if (failed := re.search(r"^FAILED (.+?)( - .*)?$", run.stdout, re.MULTILINE)) is None:
        sys.exit(f"pytest could not run {' '.join(tests)}:\n{run.stdout}{run.stderr}")
    return failed[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the faults to seed (default: all)")
    parser.add_argument("--list", action="store_true", help="only print their names and files")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {fault.name for fault in FAULTS}:
        parser.error(f"no fault is named {min(unknown)!r}; --list shows them all")
    faults = [fault for fault in FAULTS if not arguments.names or fault.name in arguments.names]
    if arguments.list:
        print("\n".join(f"{fault.name:36} {fault.file}" for fault in faults))
        return 0

    catchers = []
    for fault in faults:
        began = time.monotonic()
        catcher = first_failure([f"tests/{path}" for path in fault.tests], fault)
        outcome = "survived" if catcher is None else f"caught by {catcher}"
        print(f"{fault.name:36} {time.monotonic() - began:4.0f} s  {outcome}", flush=True)
        if catcher is not None:
            catchers.append(catcher)
    if catchers and (broken := first_failure(sorted(set(catchers)), None)):
        sys.exit(f"{broken} fails without any fault, so it has caught nothing")
    print(f"{len(catchers)} of {len(faults)} faults were caught")
    return int(len(catchers) < len(faults))


if __name__ == "__main__":
    sys.exit(main())
