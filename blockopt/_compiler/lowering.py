"""Restating a model so that each variable belongs whole to one stage and at most one block.

A variable whose entries have several owners becomes one *piece* for each owner. A block with `copies` becomes
that many blocks, each with variables of its own. The rest of the compiler sees only these plain stages.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression

from .._errors import ModelError
from .._program import Array, Indices
from .affine import positions
from .declarations import Declaration, StageSpec
from .mentions import selected, unsliced
from .names import part_name
from .rewrite import outermost, replaced
from .tree import dense, survey

Parts = list[tuple[Any, Indices]]  # variables, each with the flat entries of another to which it is added


@dataclass(frozen=True, eq=False)
class Lowering:
    """The plain `stages`, and the way back.

    `parts` defines each variable that was replaced as a sum of others, which may be replaced in turn.
    `copies` has, by the depth and name of a block, each copy's variables by those that they stand for.
    """

    stages: Sequence[StageSpec]
    parts: dict[Any, Parts] = field(default_factory=dict)
    copies: dict[tuple[int, str], list[dict[Any, Any]]] = field(default_factory=dict)


def lowered(stages: Sequence[StageSpec]) -> Lowering:
    """A model without shared variables or copies keeps its own declarations."""
    plain = [replace(s, declarations=list(s.declarations), owners=dict(s.owners)) for s in stages]
    lowering = Lowering(plain)
    _split_variables(plain, lowering.parts)
    _copy_blocks(plain, lowering)
    return lowering


def joined(variable: Any, parts: Mapping[Any, Parts], value_of: Callable[[Any], Array]) -> Array:
    """The value of `variable` from those of its plain parts. Leading axes, as for scenarios, broadcast."""
    if variable not in parts:
        return value_of(variable)
    values = [np.asarray(joined(part, parts, value_of)) for part, _ in parts[variable]]
    leading = [value.shape[: value.ndim - part.ndim] for value, (part, _) in zip(values, parts[variable])]
    total = np.zeros((*max(leading, key=len), variable.size))
    for value, stack, (part, entries) in zip(values, leading, parts[variable]):
        total[..., entries] += value.reshape(*stack, part.size)
    return total.reshape(total.shape[:-1] + variable.shape)


class Pieces:
    """A variable cut into one piece for each distinct number in `labels`, which has one for each entry."""

    def __init__(self, variable: Any, labels: Indices) -> None:
        distinct, self._piece_of, counts = np.unique(labels, return_inverse=True, return_counts=True)
        order, ends = self._piece_of.argsort(kind="stable"), counts.cumsum()
        self._rank = order.argsort() - (ends - counts)[self._piece_of]  # of each entry within its piece
        self.labels: list[int] = distinct.tolist()
        self.parts: Parts = [
            (_like(variable, entries) if len(counts) > 1 else variable, entries)
            for entries in np.split(order, ends[:-1])
        ]

    def gather(self, picks: Indices, shape: tuple[int, ...], mentioned: Indices) -> Any:
        """The entries `picks` as an expression of `shape`, with zero for those that are not `mentioned`."""
        rows = np.flatnonzero(np.isin(picks, mentioned))
        used, which = np.unique(self._piece_of[picks[rows]], return_inverse=True)
        if not len(used):
            return cp.Constant(np.zeros(shape))
        pieces = [self.parts[index][0] for index in used.tolist()]
        if len(used) == 1 and np.array_equal(picks, self.parts[used[0]][1]):
            stack = pieces[0]
        else:
            starts = np.cumsum([0] + [piece.size for piece in pieces])
            entries = np.ones(len(rows)), (rows, starts[which] + self._rank[picks[rows]])
            flat = [piece if piece.ndim == 1 else cp.vec(piece, order="C") for piece in pieces]
            stack = sp.csr_array(entries, shape=(len(picks), starts[-1])) @ cp.hstack(flat)
        return stack if stack.shape == shape else cp.reshape(stack, shape, order="C")


def in_pieces(declaration: Declaration, pieces: Mapping[Any, Pieces], own: set[Any]) -> Declaration:
    """`declaration` on the `pieces` of its shared variables. Its block owns those of them that are in `own`."""
    stand_ins, cut = {}, {variable for variable in declaration.entries if len(pieces[variable].parts) > 1}
    for node in outermost(declaration.roots, lambda node: unsliced(node) in cut):
        variable, picks = selected(node)
        stand_ins[id(node)] = pieces[variable].gather(picks, node.shape, declaration.entries[variable])
    changed = _rewritten(declaration, stand_ins)
    if left := cut.intersection(changed.variables):
        raise _in_transform(declaration, left.pop())
    unshared = {variable for variable in declaration.owned if variable not in declaration.entries}
    return replace(changed, owned=tuple(v for v in changed.variables if v in own or v in unshared))


def _rewritten(declaration: Declaration, stand_ins: dict[int, Any]) -> Declaration:
    roots = replaced(declaration.roots, stand_ins)
    cost, constraints = (None, roots) if declaration.cost is None else (roots[0], roots[1:])
    variables = tuple(survey(roots).variables)
    return replace(
        declaration, cost=cost, constraints=tuple(constraints), variables=variables, entries={}, cache={}
    )


def _in_transform(declaration: Declaration, variable: Any) -> ModelError:
    return ModelError(
        f"In {declaration.label}, a CVXPY transform holds {variable.name()}, which has several owners or "
        "copies. Write that part with plain atoms, or give it a variable of its own."
    )


def _split_variables(stages: Sequence[StageSpec], parts: dict[Any, Parts]) -> None:
    """An entry's label is the number of its block, or else the negative of one more than its stage's depth."""
    users = [
        (depth, each) for depth, stage in enumerate(stages) for each in stage.declarations if each.entries
    ]
    labels = {v: -1 - depths for v, depths in _entry_depths(stages, users).items()}
    for number, (depth, declaration) in enumerate(users):
        for variable, entries in declaration.entries.items() if declaration.is_block else ():
            labels[variable][entries[labels[variable][entries] == -1 - depth]] = number
    pieces = {variable: Pieces(variable, labels[variable]) for variable in labels}
    for stage in stages if pieces else ():
        stage.owners = {variable: owner for variable, owner in stage.owners.items() if variable not in pieces}
    owned: dict[int, set[Any]] = {}
    for variable, cut in pieces.items():
        if len(cut.parts) > 1:
            parts[variable] = cut.parts
        for label, (piece, _) in zip(cut.labels, cut.parts):
            stages[-1 - label if label < 0 else users[label][0]].owners[piece] = None
            owned.setdefault(label, set()).add(piece)
    changed = {each: in_pieces(each, pieces, owned.get(at, set())) for at, (_, each) in enumerate(users)}
    for stage in stages if pieces else ():
        _exchange(stage, [changed.get(each, each) for each in stage.declarations])
        mentioned = {variable for each in stage.declarations for variable in each.variables}
        if idle := tuple(variable for variable in stage.owners if variable not in mentioned):
            stage.declarations.append(Declaration("penalty", "unused entries", variables=idle))


def _entry_depths(stages: Sequence[StageSpec], users: list[tuple[int, Declaration]]) -> dict[Any, Indices]:
    """The stage of each entry of the shared variables: the one that `decides` it, or else the first that
    mentions any entry that none does."""
    depths: dict[Any, Indices] = {}
    for variable in dict.fromkeys(variable for _, each in users for variable in each.entries):
        depths[variable] = np.full(variable.size, -1)
    for depth, stage in enumerate(stages):
        for variable, entries in stage.decides.items():
            if variable in depths:
                depths[variable][entries] = depth
    for depth, declaration in users:
        for variable, entries in declaration.entries.items():
            if (depths[variable][entries] < 0).any():
                depths[variable][depths[variable] < 0] = depth
    return {variable: np.maximum(own, 0) for variable, own in depths.items()}


def _copy_blocks(stages: Sequence[StageSpec], lowering: Lowering) -> None:
    sums: dict[Any, Any] = {}
    for depth, stage in enumerate(stages):
        for each in stage.declarations:
            if each.copies > 1:
                copies = [
                    {v: _like(v, None, f" of copy {k}") for v in each.owned} for k in range(each.copies)
                ]
                lowering.copies[depth, each.name] = copies
                for variable in each.owned:
                    lowering.parts[variable] = [(own[variable], positions(variable.size)) for own in copies]
                    sums[variable] = AddExpression([own[variable] for own in copies])
                    del stage.owners[variable]
    for depth, stage in enumerate(stages if lowering.copies else ()):
        declarations = []
        for each in stage.declarations:
            own = set(each.owned)
            if summed := [
                variable for variable in each.variables if variable in sums and variable not in own
            ]:
                each = _rewritten(each, {id(variable): sums[variable] for variable in summed})
                if left := set(each.variables).intersection(summed):
                    raise _in_transform(each, left.pop())
            copies = lowering.copies[depth, each.name] if each.copies > 1 else []
            declarations += [_copy(each, k, own) for k, own in enumerate(copies)] if copies else [each]
        _exchange(stage, declarations)


def _copy(original: Declaration, number: int, own: dict[Any, Any]) -> Declaration:
    roots = replaced(original.roots, {id(variable): copy for variable, copy in own.items()})
    if not number and (left := set(survey(roots).variables).intersection(own)):
        raise _in_transform(original, left.pop())
    return replace(
        original,
        name=f"{original.name}[{number}]",
        cost=roots[0],
        constraints=tuple(roots[1:]),
        variables=tuple(own.get(variable, variable) for variable in original.variables),
        owned=tuple(own.values()),
        copies=1,
        copy_of=original,
        cache={},
    )


def _exchange(stage: StageSpec, declarations: list[Declaration]) -> None:
    stage.declarations = declarations
    stage.owners.update({variable: each for each in declarations for variable in each.owned})


def _like(variable: Any, entries: Indices | None, suffix: str = "") -> Any:
    """A new variable with the attributes of `variable`, or of some of its `entries`."""
    attributes = {name: value for name, value in variable.attributes.items() if value is not False}
    if entries is None:
        return cp.Variable(variable.shape, variable.name() + suffix, **attributes)
    picks = entries if len(entries) > 1 else entries[0]
    for name in ("boolean", "integer"):
        if attributes.get(name, True) is not True:
            chosen = np.zeros(variable.shape, bool)
            chosen[tuple(attributes[name] or (slice(0),))] = True
            marks = chosen.flat[entries]
            attributes[name] = bool(marks[0]) if marks.all() or not marks.any() else (np.flatnonzero(marks),)
    if variable.bounds:
        attributes["bounds"] = [_entries_of(side, variable.shape, picks) for side in variable.bounds]
    return cp.Variable(np.shape(picks), part_name(variable.name(), entries, variable.shape), **attributes)


def _entries_of(side: Any, shape: tuple[int, ...], picks: Any) -> Any:
    if isinstance(side, cp.Expression):
        return cp.vec(cp.broadcast_to(side, shape), order="C")[picks] if side.shape else side
    return np.broadcast_to(dense(side), shape).flat[picks]
