"""MATLAB's matrices on numpy: operators, subscripts and the functions that a case file may call.

A number is a 2-D array, a text a str, a cell array a list and a struct a dict.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from socp_ems.io.input_files import MAX_CELLS

Subscript = np.ndarray | None  # None is a lone colon

CONSTANTS = {
    "pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "eps": np.finfo(float).eps,
    "true": True, "false": False,
    "nargin": 0.0,  # MATPOWER calls a case without arguments
}  # fmt: skip
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power,
    "==": np.equal, "~=": np.not_equal, "!=": np.not_equal,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or,
}  # fmt: skip
_CELL_BY_CELL: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "log10": np.log10, "sign": np.sign,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "floor": np.floor, "ceil": np.ceil, "fix": np.trunc, "isnan": np.isnan, "isinf": np.isinf,
    "deg2rad": np.radians, "rad2deg": np.degrees, "double": np.asarray,
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),  # numpy rounds halves to even
}  # fmt: skip
_FILLS = {"zeros": 0.0, "ones": 1.0} | {name: CONSTANTS[name] for name in ("Inf", "inf", "NaN", "nan")}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": np.sum, "max": np.fmax.reduce, "min": np.fmin.reduce, "any": np.any, "all": np.all,
}  # fmt: skip
_MEASURES: dict[str, Callable[[np.ndarray], Any]] = {
    "size": lambda x: x.shape,
    "numel": lambda x: x.size,
    "length": lambda x: max(x.shape) if x.size else 0,
    "isempty": lambda x: not x.size,
}


class Unsupported(Exception):
    """Why a statement cannot be interpreted."""


class Budget:
    """Counts the cells that a script makes: a few lines could double a matrix until the memory is full."""

    def __init__(self) -> None:
        self.left = 2.0 * MAX_CELLS

    def spend(self, *sizes: float) -> None:
        cells = math.prod(max(float(size), 1.0) for size in sizes)
        if not cells <= self.left:
            raise Unsupported(f"it is over the limit of {2 * MAX_CELLS:,} computed values")
        self.left -= cells


def matrix(value: Any) -> np.ndarray:
    array = np.atleast_2d(value)
    return array if array.dtype == bool else array.astype(float, copy=False)


def numbers(value: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise Unsupported("something else stands where a number belongs")
    return value


def one_number(value: Any) -> float:
    if numbers(value).size != 1:
        raise Unsupported("a matrix stands where one number belongs")
    return float(value.item())


def is_true(value: Any) -> bool:
    return bool(numbers(value).size and value.all())


def copied(value: Any, budget: Budget) -> Any:
    """Variables share no matrix, so that an assignment to some cells can be made in place."""
    if isinstance(value, dict):
        budget.spend(100, len(value))  # a field takes far more time and memory than a cell
        return {name: copied(item, budget) for name, item in value.items()}
    if isinstance(value, np.ndarray):
        budget.spend(value.size)
        return value.copy()
    return value


def operate(symbol: str, left: Any, right: Any, budget: Budget) -> np.ndarray:
    left, right = (numbers(side).astype(float, copy=False) for side in (left, right))
    if symbol == "*" and left.size != 1 and right.size != 1:
        budget.spend(*left.shape, right.shape[1])
        return left @ right
    if (symbol == "/" and right.size != 1) or (symbol == "^" and not left.size == right.size == 1):
        raise Unsupported(f"`{symbol}` between matrices is not read; `.{symbol}` works cell by cell")
    budget.spend(*np.broadcast_shapes(left.shape, right.shape))
    return _OPERATORS[symbol if symbol in _OPERATORS else f".{symbol}"](left, right)


def number_range(bounds: list[Any], budget: Budget) -> np.ndarray:
    """`first:last` or `first:step:last`."""
    first, *steps, last = map(one_number, bounds)
    step = steps[0] if steps else 1.0
    count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
    budget.spend(count)
    return matrix(first + step * np.arange(count))


def join(parts: list[Any], axis: int, budget: Budget) -> np.ndarray:
    filled = [part for part in parts if numbers(part).size]
    budget.spend(sum(part.size for part in filled))
    return np.concatenate(filled, axis) if filled else next(iter(parts), np.empty((0, 0)))


def call(name: str, arguments: list[Any], budget: Budget) -> np.ndarray:
    match name, arguments:
        case "strcmp", [str(first), str(second)]:
            return matrix(first == second)
        case _, [np.ndarray() as x] if name in _MEASURES:
            return matrix(_MEASURES[name](x))
        case "size", [np.ndarray() as x, axis]:
            return matrix(x.shape[_axis(axis)])
        case _, [_, *_] if name in _FILLS:
            shape = _shape(arguments, budget)
            budget.spend(*shape)
            return np.full(shape, _FILLS[name])
        case "repmat", [np.ndarray() as x, _, *_]:
            shape = _shape(arguments[1:], budget)
            budget.spend(x.size, *shape)
            return np.tile(x, shape)
        case "horzcat" | "vertcat", _:
            return join(arguments, int(name == "horzcat"), budget)
        case "max" | "min", [np.ndarray() as x, np.ndarray() as y]:
            budget.spend(*np.broadcast_shapes(x.shape, y.shape))
            return np.fmax(x, y) if name == "max" else np.fmin(x, y)
        case "sum", [np.ndarray() as x, axis]:
            budget.spend(x.size)
            return matrix(x.sum(_axis(axis), keepdims=True))
        case _, [np.ndarray() as x]:
            budget.spend(x.size)
            if name in _CELL_BY_CELL:
                return _CELL_BY_CELL[name](x.astype(float))
            if name in _REDUCTIONS:  # down the columns, unless there is only one row
                axis = None if len(x) == 1 or x.shape == (0, 0) else 0
                return matrix(_REDUCTIONS[name](x, axis=axis, keepdims=True))
            if name == "find":
                return _found(x)
            if name == "transpose":
                return x.T
    raise Unsupported(f"`{name[:40]}` is not a known variable, or not a function that is read in this form")


def _axis(value: Any) -> int:
    if one_number(value) not in (1, 2):
        raise Unsupported("a matrix has only the dimensions 1 and 2")
    return int(one_number(value)) - 1


def _shape(arguments: list[Any], budget: Budget) -> tuple[int, int]:
    """From `(n)`, `(rows, columns)` or `([rows columns])`."""
    sizes = join(arguments, 1, budget).ravel()
    if len(sizes) not in (1, 2) or (sizes % 1).any():
        raise Unsupported("a size must be one or two whole numbers")
    return max(int(sizes[0]), 0), max(int(sizes[-1]), 0)


def _found(mask: np.ndarray) -> np.ndarray:
    places = matrix(np.flatnonzero(mask.ravel("F")) + 1)
    return places if len(mask) == 1 else places.T


def _positions(subscript: Subscript, size: int, may_grow: bool = False) -> np.ndarray:
    """Counted from 0."""
    if subscript is None:
        return np.arange(size)
    places = (_found(subscript) if subscript.dtype == bool else subscript).ravel("F")
    if not np.all((places >= 1) & (places <= (MAX_CELLS if may_grow else size)) & (places % 1 == 0)):
        raise Unsupported(f"a subscript is outside 1 to {size}")
    return places.astype(int) - 1


def select(source: np.ndarray, subscripts: list[Subscript], budget: Budget) -> np.ndarray:
    """`source(rows, columns)`, or `source(cells)`, which counts down the columns."""
    if len(subscripts) == 2:
        rows, columns = map(_positions, subscripts, source.shape)
        budget.spend(len(rows), len(columns))
        return source[np.ix_(rows, columns)]
    (subscript,) = subscripts
    places = _positions(subscript, source.size)
    budget.spend(len(places))
    cells = source.T.flat[places]
    if subscript is None:
        return cells[:, None]
    shape = (_found(subscript) if subscript.dtype == bool else subscript).shape
    if 1 in shape and 1 in source.shape and source.size != 1:  # part of a vector lies as the vector does
        return cells[None, :] if len(source) == 1 else cells[:, None]
    return cells.reshape(shape, order="F")


def assign(target: np.ndarray, subscripts: list[Subscript], value: np.ndarray, budget: Budget) -> np.ndarray:
    """`target(subscripts) = value`. The target grows with zeros where it must, and `[]` deletes."""
    if not target.size:  # any other keeps its type, so that a mask stays a mask
        target = target.astype(value.dtype)
    if len(subscripts) == 1:
        if min(target.shape) > 1 or subscripts[0] is None:
            places = _positions(subscripts[0], target.size)
            budget.spend(len(places))
            target.T.flat[places] = _fitted(value.ravel("F"), (len(places),))
            return target
        is_column = len(target) != 1 and target.shape[1] == 1
        across = None if target.size else matrix(1)
        subscripts = [subscripts[0], across] if is_column else [across, subscripts[0]]
    if value.shape == (0, 0):
        return _without(target, subscripts, budget)
    # In a matrix that is still empty, a colon takes its length from the value.
    sizes = target.shape
    if sizes == (0, 0):
        is_one_line = any(part is not None and part.size == 1 for part in subscripts)
        sizes = (value.size, value.size) if is_one_line else value.shape
    rows, columns = (_positions(part, size, True) for part, size in zip(subscripts, sizes, strict=True))
    budget.spend(len(rows), len(columns))
    shape = np.maximum(target.shape, [rows.max(initial=-1) + 1, columns.max(initial=-1) + 1])
    if tuple(shape) != target.shape:
        budget.spend(*shape)
        target = np.pad(target, [(0, more) for more in shape - target.shape])
    target[np.ix_(rows, columns)] = _fitted(value, (len(rows), len(columns)))
    return target


def _fitted(value: np.ndarray, shape: tuple[int, ...]) -> Any:
    if value.size == 1:
        return value.item()
    if value.squeeze().shape != tuple(size for size in shape if size != 1):
        raise Unsupported("the two sides differ in size")
    return value.reshape(shape)


def _without(target: np.ndarray, subscripts: list[Subscript], budget: Budget) -> np.ndarray:
    axis = int(subscripts[1] is not None)
    if subscripts[1 - axis] is not None:
        raise Unsupported("only whole rows or columns can be deleted")
    budget.spend(target.size)
    return np.delete(target, _positions(subscripts[axis], target.shape[axis]), axis)
