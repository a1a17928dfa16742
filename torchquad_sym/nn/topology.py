"""Which cell a facet belongs to, from tables of node numbers."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchquad_sym.errors import InputError

MOST_CORNERS = 4  # of any facet


def _node_table(name: str, table: Any, widths: Collection[int]) -> np.ndarray:
    try:
        array = table.detach().cpu().numpy() if isinstance(table, Tensor) else np.asarray(table)
    except ValueError:
        raise InputError(f"The {name} differ in length. Pass one shape at a time.") from None
    if array.dtype.kind not in "iu" or array.ndim != 2 or array.shape[1] not in widths:
        raise InputError(
            f"The {name} must be a table of integers with {' or '.join(map(str, sorted(widths)))} "
            f"node numbers in each row, not {array.dtype} of shape {array.shape}."
        )
    return array.astype(np.int64)


def _keys(corners: np.ndarray) -> np.ndarray:
    """Rows that are equal if they name the same corners, in whatever order."""
    missing = MOST_CORNERS - corners.shape[1]
    return np.pad(np.sort(corners, 1), ((0, 0), (0, missing)), constant_values=-1)


def _labels(keys: np.ndarray) -> np.ndarray:
    """The same number for equal rows. `np.unique` takes several times as long."""
    order, labels = np.lexsort(keys.T), np.zeros(len(keys), dtype=np.int64)
    labels[order[1:]] = np.diff(keys[order], axis=0).any(1).cumsum()
    return labels


def find_facets(
    cells: Any,
    cell_widths: Collection[int],
    facet_corners: Sequence[Sequence[int]],
    listed: Any,
    corner_counts: Mapping[int, int],
    strict: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The cell and the local number of each `listed` facet, or for None of the whole boundary.

    `facet_corners` has the columns of `cells` that are the corners of each local facet.
    `corner_counts` says, for each width that `listed` may have, how many columns are corners.
    """
    cells = _node_table("cells", cells, cell_widths)
    keys = np.stack([_keys(cells[:, corners]) for corners in facet_corners], 1)
    keys = keys.reshape(-1, MOST_CORNERS)
    if listed is None:
        labels = _labels(keys)
        return np.divmod(np.flatnonzero(np.bincount(labels)[labels] == 1), len(facet_corners))

    listed = _node_table("facets", listed, corner_counts)
    labels = _labels(np.vstack([keys, _keys(listed[:, : corner_counts[listed.shape[1]]])]))
    owned, wanted = labels[: len(keys)], labels[len(keys) :]
    owners = np.bincount(owned, minlength=len(labels))[wanted]
    if (owners > 1).any():
        raise InputError(
            f"{_some(listed, owners > 1)} between two cells, where neither side is the outer one. "
            "Pass only the cells on one side."
        )
    if strict and (owners == 0).any():
        raise InputError(
            f"{_some(listed, owners == 0)} on none of these cells. If the mesh has other cells, "
            "pass strict=False to leave such facets out."
        )
    places = np.zeros(len(labels), dtype=np.int64)
    places[owned] = np.arange(len(owned))
    return np.divmod(places[wanted[owners == 1]], len(facet_corners))


def _some(listed: np.ndarray, faulty: np.ndarray) -> str:
    first = listed[faulty][0].tolist()
    return f"{faulty.sum():,} of the {len(listed):,} facets, such as {first}, lie"
