"""A full disk and a damaged cache of kernels. A cap on the size of files stands in for the disk."""

import gc
import importlib.util
import os
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayessel as bs
from bayessel.analysis.folder import staged
from bayessel.files import provide_compile_folder
from bayessel.report.export import write_csv, write_geojson
from bayessel.report.html import Report, write_report
from bayessel.report.sections import Table
from bayessel.report.workbook import write_workbook
from bayessel.selection.demo import write_demo

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")


@contextmanager
def room_for(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with mock.patch("sys.dont_write_bytecode", True):  # Python would keep a .pyc that the cap cut short
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def fit():
    areas = pd.DataFrame({"area": list("abcde"), "y": [0.1, 0.3, 0.2, 0.5, 0.15], "se": 0.05})
    return bs.FayHerriot("y ~ 1", data=areas, area="area", se="se").fit_map()


def report(rows):
    return Report("Title", "", [], [], Table(pd.DataFrame({"p": np.linspace(0, 1, rows)})), [], [], "")


WRITERS = {
    "a.csv": lambda path: write_csv(report(500).headline.frame, path),
    "short.xlsx": lambda path: write_workbook(report(2), path),
    "long.xlsx": lambda path: write_workbook(report(500), path),
    "a.html": lambda path: write_report(report(2), path),
    "a.png": lambda path: Figure().savefig(path, dpi=300),
    "a.geojson": lambda path: write_geojson(report(2).headline.frame, bs.load_example("provinces"), path),
    "a.nc": lambda path: fit().save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_result_that_has_no_room_is_named_and_the_earlier_ones_stay(tmp_path, name):
    with staged(tmp_path, []) as stage:
        WRITERS[name](stage.path(name))
    before = contents(tmp_path)
    with pytest.raises(bs.InputError) as raised, room_for(3000), staged(tmp_path, []) as stage:
        stage.path("first.txt").write_text("fits")
        WRITERS[name](stage.path(name))
    assert str(raised.value).startswith(f"Cannot write {tmp_path / name}: File too large. Make room")
    with room_for(3000):  # a file left open would fail again as it is collected
        del raised
        gc.collect()
    assert contents(tmp_path) == before


def test_a_fit_that_has_no_room_leaves_the_saved_one(tmp_path):
    (found := fit()).save(tmp_path / "fit.nc")
    before = contents(tmp_path)
    with pytest.raises(bs.InputError, match=r"fit\.nc: File too large"), room_for(3000):
        found.save(tmp_path / "fit.nc")
    assert contents(tmp_path) == before


def test_a_demo_that_has_no_room_changes_nothing(tmp_path):
    (tmp_path / "survey.csv").write_text("earlier")
    with pytest.raises(bs.InputError, match=r"survey\.csv: File too large"), room_for(3000):
        write_demo(tmp_path)
    assert contents(tmp_path) == {"survey.csv": b"earlier"}


def test_a_zip_that_has_no_room_is_not_called_damaged(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.shp", bytes(9000))
    with pytest.raises(bs.InputError, match=r"read a\.zip: File too large.*TMPDIR"), room_for(3000):
        bs.read_areas(path, "name")


@pytest.mark.skipif(os.name != "posix", reason="PyTensor's folder is elsewhere")
@pytest.mark.parametrize("free", [0, 10**9])
def test_a_full_home_is_not_asked_for_a_compile_folder(tmp_path, monkeypatch, free):
    monkeypatch.setattr("shutil.disk_usage", lambda _: mock.Mock(free=free))
    with mock.patch.dict(os.environ, {"HOME": str(tmp_path)}, clear=True):
        provide_compile_folder()
        assert ("PYTENSOR_FLAGS" in os.environ) == (free == 0)


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Defines a kernel anew, as a later process would."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def define(signature=None, factor=2):
        source = "from bayessel.compiling import disk_cached\n"
        source += f"@disk_cached({signature!r})\ndef f(x): return {factor} * x"
        if not (path := tmp_path / "cached.py").exists() or path.read_text() != source:
            path.write_text(source)
        module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("cached", path))
        monkeypatch.setitem(sys.modules, "cached", module)
        exec(compile(source, path, "exec"), vars(module))
        return module.f

    return define


DAMAGE = {
    "cut short": lambda raw: raw[:40],
    "emptied": lambda raw: b"",
    "garbage": lambda raw: np.random.default_rng(0).bytes(len(raw)),
    "a hole": lambda raw: raw[:100] + bytes(400) + raw[500:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("signature", [None, "float64(float64)"])
def test_a_damaged_cache_is_rebuilt(tmp_path, kernel, signature, suffix, damage):
    kernel(signature)(1.0)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    for loaded in (False, True):
        function = kernel(signature)
        assert (function(1.5), bool(function.stats.cache_hits)) == (3, loaded)


def test_a_cache_that_has_no_room_is_passed_over_and_revives_no_old_code(tmp_path, kernel):
    assert kernel(factor=2)(1.0) == 2
    with room_for(3000):  # enough for the index, and not for the code
        assert kernel(factor=30)(1.0) == 30
    assert kernel(factor=30)(1.0) == 30
    assert not list(tmp_path.rglob("*.tmp*"))


DENSITY = """
import numpy as np, pymc as pm
from bayessel.engines.nuts.density import Density
with pm.Model() as graph:
    pm.Normal("x", 2.0, 0.5)
print(Density(graph)(np.zeros(1))[1][0])
"""


@pytest.mark.slow
def test_pytensors_cache_may_be_full_or_damaged(tmp_path):
    def slope():
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}", "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run([sys.executable, "-c", DENSITY], capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stderr
        return float(done.stdout)

    with room_for(3000):
        assert slope() == pytest.approx(8)
    assert slope() == pytest.approx(8)
    for suffix in ("nbc", "nbi"):
        paths = list(tmp_path.rglob(f"*.{suffix}"))
        assert paths
        for path in paths:
            path.write_bytes(path.read_bytes()[:40])
        assert slope() == pytest.approx(8)
