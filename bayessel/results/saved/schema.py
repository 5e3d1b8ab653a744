"""The records that a saved fit may hold. Reading builds these and nothing else, so a file cannot run code.

A record's tag and field names belong to the format, and a class's name and attributes do not. Code may move or be
renamed as long as its entry here still writes and reads the same fields. A field may be added if reading gives it a
default. Any other change needs a new format version, and a reader for the old one like those for format 1.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from scipy import sparse

from bayessel.algebra.fields import FactorBasis, Field
from bayessel.algebra.information import Information, SparseFactor
from bayessel.algebra.layout import Layout, SparseTerm
from bayessel.data.areas import Areas
from bayessel.engines.base import Approximated, PenalisedMode, Sampled
from bayessel.engines.checks import Check
from bayessel.fitting.additive import Outline
from bayessel.fitting.model import Model
from bayessel.model.distributions import Prior
from bayessel.results.draws import Draws
from bayessel.results.saved import factors
from bayessel.terms.margins import Margin
from bayessel.terms.parametric import Parametric
from bayessel.terms.predictor import Predictor
from bayessel.terms.smooths import Smooth
from bayessel.terms.splines import Spline

#: A record's fields as they are read from a file, where they may be of any type.
type Fields = Mapping[str, Any]
type Reader = Callable[[Fields], object]


@dataclass(frozen=True)
class Record:
    tag: str
    #: The fields, each of which is also an attribute of the object.
    fields: tuple[str, ...]
    read: Reader


BY_CLASS: dict[type, Record] = {}
BY_TAG: dict[str, Record] = {}
#: Format 1 named each record after the class that it then had. These build today's objects from its fields.
FORMAT_1: dict[str, Reader] = {}
MODE_FIELDS = "estimate covariance loglik edf n checks"


def record_of(kind: type) -> Record | None:
    """A class's record, if it has one. Each family registers its own in its module `saved`."""
    package, _, module = kind.__module__.partition(".")
    if kind not in BY_CLASS and package == "bayessel" and find_spec(home := f"bayessel.{module.split('.')[0]}.saved"):
        import_module(home)
    return BY_CLASS.get(kind)


def register(tag: str, kind: type, fields: str, *, read: Reader | None = None, format_1: str | None = None) -> None:
    """Let saved fits hold a class. `fields` are separated by spaces, and by default are the constructor's keywords.

    `format_1` is the record's name in that format, if its fields were the same there.
    """
    record = Record(tag, tuple(fields.split()), read or (lambda found: kind(**found)))
    BY_CLASS[kind] = BY_TAG[tag] = record
    if format_1 is not None:
        FORMAT_1[format_1] = record.read


def register_family(tag: str, model: type[Model[Any, Any]], fit: type) -> None:
    """Let saved fits hold a kind of model and its fits."""
    register(f"{tag} model", model, "arguments fixed priors", read=lambda found: model.restore(**found))
    register(f"{tag} fit", fit, "model result seed seconds kept")


register("model outline", Outline, "description area areas")
register("areas", Areas, "ids links link_weights geometry names", format_1="Areas")
register("check", Check, "name value ok advice caution", format_1="Check")
register("draws", Draws, "labels values point", format_1="Draws")
register("prior", Prior, "dist parameters times at_means among_tested", format_1="Prior")
register("predictor", Predictor, "role terms offsets", format_1="Predictor")
register("parametric term", Parametric, "variables levels contrasts", format_1="Parametric")
register(
    "smooth term",
    Smooth,
    "name kind variables width free strength spline levels table by by_size by_levels by_level margins parts gain flat",
    format_1="Smooth",
)
register("margin", Margin, "kind variables null spline levels table")
register("spline", Spline, "kind knots weights origin", format_1="Spline")
register("penalised mode", PenalisedMode, f"{MODE_FIELDS} precisions coefficient_edf expected factor")
register("sparse matrix", sparse.csr_array, "data indices indptr shape", read=factors.read_sparse_matrix)
register("factor basis", FactorBasis, "precision order")
register("field", Field, "basis extension precision constraints")
register("sparse term", SparseTerm, "positions field")
register("layout", Layout, "width terms twins rows columns order", read=factors.read_layout)
register("information", Information, "layout core link entries")
register("sparse factor", SparseFactor, "information added repaired", read=factors.read_factor)
# This one is only ever read.
BY_TAG["arrow factor"] = Record(
    "arrow factor", ("start", "stop", "root", "weights", "pivots"), factors.read_arrow_factor
)
register("sampled posterior", Sampled, "tree extended unfollowed")
register("approximated posterior", Approximated, "tree log_evidence checks probabilities")
# Format 1 had one mode for all families, with their own quantities under "extra". Each family's reader sorts them out.
FORMAT_1["Mode"] = dict
