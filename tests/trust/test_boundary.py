"""``_solve`` reaches the trusted code only through calls that are safe for any arguments.

Python enforces nothing of this, so these tests do. The import rules keep the trusted packages from
calling ``_solve``, apart from ``_api``, whose use of it ``test_nonsense.py`` covers.
"""

import ast
import importlib
import pkgutil
import re
import sys
from pathlib import Path

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import krelu_torch as kr
from tests.depth import cases
from tests.trust.networks import METHODS, drawn, force_every_cut

PACKAGE = Path(kr.__file__).parent

#: They make or record bounds, from choices that may be anything. A new entry needs that argument.
INTERFACE = {
    *("KnownBounds.__getitem__", "KnownBounds.take_over", "KnownBounds.forget_intermediate"),
    *("Pass", "Pass.prove", "Relaxation", "Relaxation.without_stable_neurons"),
    *("OutputRows", "OutputRows.record", "IntermediateBounds", "IntermediateBounds.tightened"),
    *("Targets.dual", "DualFunction.evaluate", "DualFunction.report"),
    *("GroupSums", "GroupSums.groups", "Groups.first", "Groups.__add__"),
    *("FanInConstraints", "Candidates", "WindowConstraints", "SparseConstraints"),
    *("Variables", "box_cuts", "group_cuts", "written_out"),
    *("Inequalities.__getitem__", "Inequalities.__add__", "Inequalities.merged"),
    *("Tree.close", "NeuronTree", "NeuronTree.children", "NeuronTree.dual_at", "NeuronTree.report"),
    *("Children.replace_parents", "BoxTree", "BoxTree.children", "BoxTree.record"),
    *("Halves.dual", "Halves.clip", "Halves.replace_parents", "prove_by_milp"),
    *("Lemmas", "Lemmas.add_cases", "Lemmas.add_resolvent"),
    *("BoxCover", "PlaceCover", "Cover.children", "Cover.record", "Parts.replace_parents"),
}
#: They only read, or give something that nothing trusted takes as proved.
HARMLESS = {
    *("Choice", "CutChoice", "BallChoice", "Constant", "Split", "Propagation", "Couplings"),
    *("Formulation", "LinearSolver", "Objective", "Route", "Layout"),
}


def modules_of(package):
    found = pkgutil.walk_packages([str(PACKAGE / package)], f"krelu_torch.{package}.")
    return [importlib.import_module(module.name) for module in found]


def nodes_of(package):
    for path in sorted((PACKAGE / package).rglob("*.py")):
        yield from ((path.name, node) for node in ast.walk(ast.parse(path.read_text())))


def attributes_of(package):
    """The names of the methods, the fields and the attributes of its classes."""
    for _, node in nodes_of(package):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
        for member in node.body if isinstance(node, ast.ClassDef) else ():
            yield getattr(member, "name", None) or getattr(getattr(member, "target", 0), "id", None)


def on_others(package):
    """Attributes of anything but ``self``."""
    for name, node in nodes_of(package):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()"):
            yield name, node


def test_the_manual_lists_every_part_as_trusted_or_not():
    page = (PACKAGE.parent / "docs" / "proof.md").read_text()
    listed = dict(re.findall(r"^\| `(\w+)` \| (yes|no)\b", page, re.MULTILINE))
    parts = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert set(listed) == parts and {path.name for path in PACKAGE.glob("*.py")} == {
        "__init__.py",
        "__main__.py",
    }
    assert [part for part in listed if listed[part] == "no"] == ["_solve", "plots"]


def test_nothing_else_touches_a_private_name_of_the_proof():
    private = {name for name in attributes_of("_proof") if name and re.match("_[a-z]", name)}
    private -= {*dir(kr.Crown), *dir(kr.Ball)}
    for package in ("_solve", "_api", "_io", "_cli", "plots"):
        used = [(name, node.attr) for name, node in on_others(package) if node.attr in private]
        assert len(private) > 50 and not used


def test_solve_puts_nothing_into_a_trusted_table():
    """Beside its own, it fills only tables of its own ``Problem`` and of an LP's row."""
    filled = {
        ast.unparse(node.value)
        for _, node in nodes_of("_solve")
        if isinstance(node, ast.Subscript) and not isinstance(node.ctx, ast.Load)
    }
    assert {name for name in filled if re.match(r"(?!self\.\w+$).*\.", name)} == {
        "problem.groups",
        "row.cuts",
        "row.solutions",
    }


def test_solve_makes_no_proved_object_itself():
    classes = {node.name for _, node in nodes_of("_proof") if isinstance(node, ast.ClassDef)}
    classes -= {node.name for _, node in nodes_of("_solve") if isinstance(node, ast.ClassDef)}
    called = {
        ast.unparse(node.func) for _, node in nodes_of("_solve") if isinstance(node, ast.Call)
    }
    assert {"Relaxation", "NeuronTree"} < called & classes <= INTERFACE | HARMLESS


def part_of(frame):
    """The part of the package that a frame works for. ``_base`` and ``_model`` serve any."""
    while frame is not None:
        part = frame.f_globals.get("__name__", "").split(".")[1:2]
        if frame.f_globals.get("__name__", "").startswith("krelu_torch") and part[0] in (
            "_solve",
            "_proof",
            "_api",
        ):
            return part[0], frame
        frame = frame.f_back
    return None, None


class Writes(TorchDispatchMode):
    """Finds tensors that ``_solve`` has changed but not made, and that ``_proof`` then reads."""

    def __init__(self):
        super().__init__()
        self.makers, self.changed, self.faults = {}, {}, set()
        # A weak reference keeps a storage's address from going to one that is made unseen.
        self._addresses = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        (part, frame), result = part_of(sys._getframe(1)), function(*args, **(kwargs or {}))
        given = [t.untyped_storage()._cdata for t in tree_leaves(args) if torch.is_tensor(t)]
        if part == "_solve" and function._schema.is_mutable and self.makers.get(given[0]) != part:
            self.changed[given[0]] = frame.f_code.co_name
            changed = next(filter(torch.is_tensor, tree_leaves(args)))
            self._addresses[given[0]] = StorageWeakRef(changed.untyped_storage())
        elif part == "_proof":
            self.faults |= {
                (self.changed[t], frame.f_code.co_name) for t in given if t in self.changed
            }
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            if (storage := tensor.untyped_storage()._cdata) not in given:
                self.makers[storage] = part
                self.changed.pop(storage, None)
        return result


@torch.no_grad()
def test_solve_changes_nothing_that_a_proof_then_reads(monkeypatch, steady_clock):
    setters = set()

    def noting(plain):
        def set_attribute(self, name, value):
            setters.add(part_of(sys._getframe(1))[0])
            plain(self, name, value)

        return set_attribute

    for module in modules_of("_proof"):
        for kind in vars(module).values():
            if isinstance(kind, type) and kind.__module__ == module.__name__:
                monkeypatch.setattr(kind, "__setattr__", noting(kind.__setattr__), raising=False)
    with Writes() as writes:
        for seed in cases((1, 2, 3), range(12)):
            force_every_cut(monkeypatch, split_inputs=seed % 4 == 3)
            model, ball, _ = drawn(seed)
            for method in (kr.Branch(0.15, k=2), METHODS[1]):
                kr.wrap(model, ball.center).bounds(ball, method)
    assert writes.changed and not writes.faults and setters == {"_proof"}
