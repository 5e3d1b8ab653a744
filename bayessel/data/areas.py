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
    from geopandas import GeoDataFrame
    from numpy.typing import ArrayLike
    from shapely import Geometry

type Edges = pd.DataFrame | Iterable[Iterable[Hashable]]

#: How the name begins of an area that stands for a region's unlocated clusters.
UNLOCATED = "Not located: "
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
    """Named areas and their neighbours. Get them from `read_areas` or one of the `from_` methods.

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
    names : tuple of str, optional
        The names to show on maps, where they differ from the ids.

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
    names: tuple[str, ...] | None = None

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

    @classmethod
    def from_matrix(cls, matrix: "ArrayLike | sparse.sparray", ids: Iterable[Hashable] | None = None) -> "Areas":
        """Areas from a square matrix of neighbours.

        Parameters
        ----------
        matrix : array, sparse matrix or DataFrame
            A symmetric matrix of zeros and ones says who neighbours whom. Any other holds directed weights, which
            SAR effects use as they are. A DataFrame's columns are matched to its rows by label.
        ids : iterable, optional
            The area of each row and column. A DataFrame's index is the default.

        Returns
        -------
        Areas
            Areas without outlines.
        """
        if isinstance(matrix, pd.DataFrame):
            matrix, ids = _aligned(matrix, None if ids is None else list(ids))
        if ids is None:
            raise InputError("from_matrix: give ids=, the area of each row and column.")
        ids = list(ids)
        try:
            entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float), dtype=float)
        except (TypeError, ValueError):
            raise InputError("from_matrix: the matrix must hold numbers only. Give the areas' names as ids=.") from None
        if entries.shape != (len(ids), len(ids)):
            raise InputError(f"from_matrix: {len(ids)} ids need a square matrix of that size, not {entries.shape}.")
        if (twice := pd.Index(columns.labels(ids)).duplicated()).any():
            raise InputError(
                f"from_matrix: ids has {listing(ids[i] for i in np.flatnonzero(twice))} twice. Rename one."
            )
        entries.sum_duplicates()
        entries.eliminate_zeros()
        for fault, wrong in (
            ("a missing, infinite or negative entry", ~(np.isfinite(entries.data) & (entries.data > 0))),
            ("an entry on the diagonal", entries.row == entries.col),
        ):
            if wrong.any():
                rows = listing([ids[i] for i in np.unique(entries.row[wrong])])
                raise InputError(f"from_matrix: the row of {rows} has {fault}. Use 0 where there is no neighbour.")
        unweighted = (entries.data == 1).all() and not (entries - entries.T).count_nonzero()
        links = np.c_[entries.row, entries.col].astype(int)
        return cls(cls.from_edges([], ids).ids, links, None if unweighted else entries.data)

    @classmethod
    def from_geodataframe(
        cls, frame: "GeoDataFrame", id: str, *, label: str | None = None, gap: float | None = None, merge: bool = False
    ) -> "Areas":
        """Areas from a GeoPandas frame of polygons, in any projection that it states.

        Parameters
        ----------
        frame : GeoDataFrame
            A row an area.
        id : str
            The column, or the level of the index, that names each area.
        label, gap, merge
            As in `read_areas`.

        Returns
        -------
        Areas
            The ids, neighbours and outlines.
        """
        import geopandas

        from bayessel.data.outlines import outlined

        if not isinstance(frame, geopandas.GeoDataFrame) or frame.active_geometry_name not in frame:
            raise InputError("from_geodataframe needs a GeoDataFrame with a geometry. For a file, use read_areas().")
        attributes = pd.DataFrame(frame.drop(columns=frame.geometry.name))
        levels = [name for name in frame.index.names if name is not None and name not in attributes]
        attributes = (attributes.reset_index(levels) if levels else attributes).reset_index(drop=True)
        found = outlined((attributes, np.array(frame.geometry), frame.crs), "the GeoDataFrame", id, label, gap, merge)
        return cls(found.ids, found.links, None, found.geometry, found.names)

    def with_outlines(self, outlines: "Areas") -> "Areas":
        """These areas and their neighbours, with the outlines and display names of others, so that they can be mapped.

        Parameters
        ----------
        outlines : Areas
            From `read_areas` or `from_geodataframe`. It must hold every one of these areas, and may hold more.
        """
        if not isinstance(outlines, Areas) or outlines.geometry is None:
            raise InputError("with_outlines needs areas with outlines, from read_areas() or from_geodataframe().")
        at = outlines.positions(self.ids, "with_outlines")
        if (twice := pd.Index(at).duplicated(keep=False)).any():
            raise InputError(f"with_outlines: {listing(np.array(self.labels)[twice].tolist())} are one area. Keep one.")
        names = self.names if outlines.names is None else tuple(outlines.names[i] for i in at)
        return Areas(self.ids, self.links, self.link_weights, tuple(outlines.geometry[i] for i in at), names)

    def to_geodataframe(self) -> "GeoDataFrame":
        """The outlines and each area's `name`, indexed by id, for GeoPandas' projections, `plot` and `explore`."""
        import geopandas

        if self.geometry is None:
            raise InputError("These areas have no outlines. Add them with with_outlines(read_areas(...)).")
        names = pd.DataFrame({"name": self.names or self.labels}, pd.Index(self.ids, name="area"))
        return geopandas.GeoDataFrame(names, geometry=list(self.geometry), crs=4326)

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
        both = mutual_neighbours(self)
        if added := both.nnz - self.link_matrix(np.ones(len(self.links))).nnz:
            warn(f"An ICAR field needs mutual neighbours, so {added} one-way links now run both ways.")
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


def _aligned(matrix: pd.DataFrame, ids: list[Hashable] | None) -> tuple[np.ndarray, list[Hashable]]:
    """A frame's entries with its columns in the order of its rows, and their ids. Unlabelled ones go by position."""
    if isinstance(matrix.index, pd.RangeIndex) and ids is None and not isinstance(matrix.columns, pd.RangeIndex):
        ids = list(matrix.columns)
    ids = list(matrix.index) if ids is None else ids
    values = matrix.to_numpy()
    for axis, given in enumerate(matrix.axes):
        if not isinstance(given, pd.RangeIndex):
            at = find_names(ids, columns.labels(given))
            if sorted(at) != list(range(len(given))):
                raise InputError(
                    f"from_matrix: the {('rows', 'columns')[axis]} are {listing(given)}, not {listing(ids)}. "
                    "Label them alike, or pass matrix.to_numpy() to go by position."
                )
            values = values.take(at, axis)
    return values, ids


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


def mutual_neighbours(areas: Areas) -> sparse.csr_array:
    """`Areas.adjacency`, without its warnings."""
    given = areas.link_matrix(np.ones(len(areas.links)))
    return given.maximum(given.T)


def checked_areas(areas: object) -> Areas | None:
    """A model's `areas` argument."""
    if areas is not None and not isinstance(areas, Areas):
        raise InputError(f"areas must come from read_areas() or Areas.from_edges(), not be a {type(areas).__name__}.")
    return areas


def unlocated(labels: Iterable[object]) -> list[str]:
    """Those of `labels` that stand for unlocated clusters."""
    return [label for label in labels if isinstance(label, str) and label.startswith(UNLOCATED)]
