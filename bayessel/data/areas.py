"""Areas: their ids, who neighbours whom, and their outlines."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from bayessel.data import columns
from bayessel.data.labels import codes_of
from bayessel.errors import InputError, closest, listing, warn

if TYPE_CHECKING:
    from shapely import Geometry

type Edges = pd.DataFrame | Iterable[Iterable[Hashable]]

_STROKED = str.maketrans("\u00f8\u0142\u0111\u0127\u0131", "oldhi")


def _plain(name: str) -> str:
    """A name without case, accents, spaces or punctuation; a number without its leading zeros."""
    if name.strip().isdecimal():
        return name.strip().lstrip("0") or "0"
    letters = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"[\s\-\u2010-\u2015_'\u2018\u2019`]+", " ", letters.casefold().translate(_STROKED))
    # Between digits a separator counts: ward 1-12 is not ward 11-2.
    return re.sub(r"(?<!\d) | (?!\d)", "", spaced)


@dataclass(frozen=True, eq=False, repr=False)
class Areas:
    """Named areas and their neighbours. Get them from `read_areas` or `Areas.from_edges`.

    Parameters
    ----------
    ids : tuple
        Each area's name or number.
    links : ndarray
        Directed links, shape (links, 2), as positions in `ids`.
    link_weights : ndarray, optional
        A weight a link, or None where the user gave none.
    geometry : tuple of shapely.Geometry, optional
        An outline an area, in longitude and latitude, or None for an edge list.

    Examples
    --------
    >>> areas = bs.Areas.from_edges([("north", "centre"), ("centre", "south")], ids=["island"])
    >>> areas.neighbours["centre"]
    ['north', 'south']
    >>> areas.islands
    ['island']
    """

    ids: tuple[Hashable, ...]
    links: np.ndarray
    link_weights: np.ndarray | None = None
    geometry: "tuple[Geometry, ...] | None" = None

    @classmethod
    def from_edges(cls, edges: Edges, ids: Iterable[Hashable] | None = None) -> "Areas":
        """Areas from a list of who neighbours whom.

        Parameters
        ----------
        edges : iterable of pairs, or DataFrame
            Pairs of ids, or a frame with the columns `from`, `to` and optionally `weight`. Pairs are undirected and
            repeats are merged. A frame with weights is directed.
        ids : iterable, optional
            Further areas, such as islands, which no edge names.

        Returns
        -------
        Areas
            Areas without outlines.
        """
        pairs, weights = _pairs_and_weights(edges)
        known: dict[str, Hashable] = {}
        for value in [*(() if ids is None else ids), *(end for pair in pairs for end in pair)]:
            if pd.isna(value):
                raise InputError("from_edges: an id is missing. List islands in ids=, not as half an edge.")
            known.setdefault(columns.label(value), value.item() if isinstance(value, np.generic) else value)
        if not known:
            raise InputError("from_edges: there are no edges and no ids.")
        position = {name: i for i, name in enumerate(known)}
        links = np.array([[position[columns.label(end)] for end in pair] for pair in pairs], int).reshape(-1, 2)
        names = np.array(list(known), dtype=object)
        loops = links[:, 0] == links[:, 1]
        if loops.any():
            raise InputError(f"from_edges: {listing(names[links[loops, 0]])} cannot neighbour itself. Remove the edge.")
        if weights is None:
            return cls(tuple(known.values()), np.unique(np.vstack([links, links[:, ::-1]]), axis=0))
        rows = pd.DataFrame(links).assign(weight=weights).drop_duplicates()
        clash = rows.duplicated([0, 1]).to_numpy()
        links, weights = rows[[0, 1]].to_numpy(), rows["weight"].to_numpy()
        if clash.any():
            raise InputError(f"from_edges: {listing(map(tuple, names[links[clash]]))} has two weights. Keep one.")
        return cls(tuple(known.values()), links[weights > 0], weights[weights > 0])

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        islands = f"; islands: {listing(self.islands)}" if self.islands else ""
        return f"Areas({len(self)} areas, {'with' if self.geometry else 'no'} outlines{islands})"

    @property
    def neighbours(self) -> dict[Hashable, list[Hashable]]:
        """Each id's neighbours."""
        found: dict[Hashable, list[Hashable]] = {name: [] for name in self.ids}
        for start, end in self.links:
            found[self.ids[start]].append(self.ids[end])
        return found

    @property
    def islands(self) -> list[Hashable]:
        """The ids with no neighbour."""
        return [self.ids[i] for i in np.setdiff1d(np.arange(len(self)), self.links)]

    def link_matrix(self, values: np.ndarray) -> sparse.csr_array:
        """A sparse matrix with a row and a column an area, and an entry a link.

        Parameters
        ----------
        values : ndarray
            The entries, in the order of `links`.
        """
        return sparse.csr_array((values, (self.links[:, 0], self.links[:, 1])), shape=(len(self), len(self)))

    def adjacency(self) -> sparse.csr_array:
        """The symmetric 0/1 matrix that an ICAR prior uses."""
        given = self.link_matrix(np.ones(len(self.links)))
        both = given.maximum(given.T)
        if both.nnz > given.nnz:
            warn(f"An ICAR field needs mutual neighbours, so {both.nnz - given.nnz} one-way links now run both ways.")
        if self.link_weights is not None and np.ptp(self.link_weights if len(self.links) else 0) > 0:
            warn("An ICAR field counts every neighbour alike, so the edge weights are not used. SAR effects use them.")
        return both

    def sar_weights(self) -> sparse.csr_array:
        """W of a SAR model: the weights as given, or else rows that sum to one."""
        if self.link_weights is not None:
            return self.link_matrix(self.link_weights)
        return self.link_matrix(1 / np.bincount(self.links[:, 0], minlength=len(self))[self.links[:, 0]])

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The ids as text, by which they are matched."""
        return tuple(columns.labels(self.ids))

    def positions(self, values: Iterable[object], role: str) -> np.ndarray:
        """Where each value stands in `ids`. A value that is not there is an error.

        Parameters
        ----------
        values : iterable
            Names of areas. They match by label, or else despite case, accents and punctuation.
        role : str
            What the values are, for the error.
        """
        return match_names(values, self.labels, role)


def find_names(values: Iterable[object], names: Iterable[str]) -> np.ndarray:
    """The position of each value among `names`, or -1: by label, or else by its one match despite case and accents."""
    names = list(names)
    codes, distinct = pd.factorize(values if isinstance(values, pd.Series) else pd.Series(list(values), dtype=object))
    wanted = columns.labels(distinct)
    found = {name: i for i, name in enumerate(names)}
    if inexact := [name for name in wanted if name not in found]:
        loose: dict[str, list[int]] = {}
        for i, name in enumerate(names):
            loose.setdefault(_plain(name), []).append(i)
        found |= {name: loose[_plain(name)][0] for name in inexact if len(loose.get(_plain(name), ())) == 1}
    return np.array([*(found.get(name, -1) for name in wanted), -1], dtype=np.intp)[codes]


def match_names(values: Iterable[object], names: Iterable[str], role: str, where: str = "on the map") -> np.ndarray:
    """As `find_names`, but every value must be found."""
    names = list(names)
    series = values if isinstance(values, pd.Series) else pd.Series(list(values), dtype=object)
    positions = find_names(series, names)
    if (positions >= 0).all():
        return positions
    if series.isna().any():
        raise InputError(f"{role}: {series.isna().sum()} area names are missing. Fill them in.")
    codes = codes_of(series)
    if codes is not None and (find_names(codes, names) >= 0).all():
        raise InputError(
            f"{role}: column {series.name!r} was read as its labels, such as {series.iloc[0]!r}, but its codes are "
            f"what is {where}. Give codes=[{series.name!r}] to read_table, or under [read] in an analysis file."
        )
    lost = columns.labels(series[positions < 0].unique())
    hints = [f"{name!r} (did you mean {m!r}?)" if (m := closest(name, names)) else repr(name) for name in lost[:20]]
    rest = f" and {len(lost) - 20} more" if len(lost) > 20 else ""
    raise InputError(
        f"{role}: in the data but not {where}: {', '.join(hints)}{rest}. "
        f"Correct the names so that they match these: {listing(names)}."
    )


def _pairs_and_weights(edges: Edges) -> tuple[list[tuple[Hashable, ...]], np.ndarray | None]:
    if isinstance(edges, Mapping):
        raise InputError("from_edges takes pairs, not a mapping. Use [(a, b) for a in mapping for b in mapping[a]].")
    if isinstance(edges, pd.DataFrame):
        names = list(edges.columns) if edges.shape[1] == 2 and "from" not in edges else ["from", "to"]
        ends = [edges[name] if edges.shape[1] == 2 and name in edges else columns.column(edges, name, "from_edges")
                for name in names]  # fmt: skip
        if "weight" not in edges and set(edges.select_dtypes("number").columns) - set(names):
            raise InputError(f"from_edges: columns {listing(edges.columns)} should be 'from', 'to' and 'weight'.")
        weights = columns.weights(edges, "weight", "from_edges") if "weight" in edges else None
        return list(zip(*ends, strict=True)), weights
    pairs = [(pair,) if isinstance(pair, str) or not isinstance(pair, Iterable) else tuple(pair) for pair in edges]
    if wrong := [pair for pair in pairs if len(pair) != 2]:
        raise InputError(f"from_edges: each edge is a pair of ids, not {wrong[0]!r}. For weights, pass a DataFrame.")
    return pairs, None


def checked_areas(areas: object) -> Areas | None:
    """A model's `areas` argument."""
    if areas is not None and not isinstance(areas, Areas):
        raise InputError(f"areas must come from read_areas() or Areas.from_edges(), not be a {type(areas).__name__}.")
    return areas
