"""Sobol indices: the fractions of the variance that are due to each input.

`Surrogate.sobol` computes them. This module holds the classes of its result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.display import Axes, Report, Table, axes, show

# The two bars of an input together fill most of its row, and leave a gap to the next.
_BAR_HEIGHT = 0.38


class ByInput(np.ndarray):
    """An array whose first axis runs over the inputs, and can also be indexed by their names.

    Like a dict, it has `keys`, `values` and `items`.

    Args:
        values: One entry for each input.
        names: The names of the inputs, in the same order.
    """

    _names: tuple[str, ...] = ()

    def __new__(cls, values: np.ndarray, names: Sequence[str]):
        array = np.asarray(values).view(cls)
        array._names = tuple(names)
        return array

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self._names:
                raise KeyError(f"There is no input {key!r}: the inputs are {list(self._names)}.")
            key = self._names.index(key)
        return np.asarray(self)[key]

    def __contains__(self, key: object) -> bool:
        return key in (self._names if isinstance(key, str) else np.asarray(self))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # Arithmetic may reorder or reduce the inputs, so its result has no names.
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        # NumPy's pickling, like its copying, would drop the names.
        return type(self), (np.asarray(self), self._names)

    def __deepcopy__(self, memo: Any) -> "ByInput":
        return ByInput(np.array(self), self._names)

    def __repr__(self) -> str:
        if not self._names:
            return repr(np.asarray(self))
        return "{" + ", ".join(f"{name!r}: {value}" for name, value in self.items()) + "}"

    __str__ = __repr__

    def keys(self) -> list[str]:
        return list(self._names)

    def values(self) -> list[Any]:
        return list(np.asarray(self))

    def items(self) -> list[tuple[str, Any]]:
        return list(zip(self.keys(), self.values(), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices(Report):
    """Arrays of shape (N, *shape of f) that can be read by name: `first["depth"]`.

    Attributes:
        first: The fraction of the variance that an input causes alone.
        total: The fraction that it has any part in. Both are 0 where the variance is 0.
    """

    first: ByInput
    total: ByInput

    def _table(self) -> Table:
        rows = [
            (name, show(first, 4), show(self.total[name], 4)) for name, first in self.first.items()
        ]
        return Table("Sobol indices", rows, ("input", "first", "total"))

    def plot(self, ax: Axes | None = None, *, output: int | tuple[int, ...] = ()) -> Axes:
        """Draw each input's first-order and total index as a pair of bars.

        Args:
            ax: Where to draw.
            output: If the function has several values, the index of the one to show.

        Returns:
            The axes.
        """
        names = self.first.keys()
        shape = self.first.shape[1:]
        index = output if isinstance(output, tuple) else (output,)
        has_one_value = math.prod(shape) == 1 and not index
        if len(index) != len(shape) and not has_one_value:
            raise ValueError(
                f"The function's values have the shape {shape}, so `output` needs {len(shape)} "
                f"indices, but it is {output!r}. The first value is `output={(0,) * len(shape)}`."
            )
        ax = axes(ax)
        rows = np.arange(len(names))
        for label, indices, side in ("first order", self.first, -1), ("total", self.total, 1):
            lengths = np.ravel(indices[:, *index])
            ax.barh(rows + side * _BAR_HEIGHT / 2, lengths, height=_BAR_HEIGHT, label=label)
        ax.set_yticks(rows, names)
        ax.set(xlabel="fraction of the variance", xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
        ax.legend(fontsize="small")
        return ax
