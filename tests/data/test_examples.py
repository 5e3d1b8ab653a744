"""The example data, in a clone and from a wheel."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import bayessel as bs
from bayessel.data.examples import EXAMPLES
from bayessel.selection.simulate import PROVINCES

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("table", "outlines", "column"),
    [
        ("survey", "provinces", "province"),
        ("small_areas", "small_area_outlines", "district"),
        ("small_area_records", "small_area_outlines", "district"),
        ("district_census", "district_outlines", "district"),
        ("district_truth", "district_outlines", "district"),
    ],
)
def test_tables_go_with_their_outlines(table, outlines, column):
    assert set(bs.load_example(table)[column]) <= set(bs.load_example(outlines).ids)


def test_each_call_gives_a_new_copy_of_the_file():
    bs.load_example("survey").pop("hiv")
    expected = pd.read_csv(ROOT / "models/data/selection_survey.csv")
    pd.testing.assert_frame_equal(bs.load_example("survey"), expected, check_dtype=False)


@pytest.mark.parametrize("name", ["surveys", "selection_survey.csv", "", None, ["survey"]])
def test_an_unknown_name_lists_the_examples(name):
    with pytest.raises(bs.InputError) as error:
        bs.load_example(name)
    assert all(repr(known) in str(error.value) for known in EXAMPLES)


def test_the_wheel_is_told_of_every_file():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    added = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    needed = [file for file, _ in EXAMPLES.values() if not (ROOT / "bayessel/data" / file).exists()]
    assert added == {f"models/data/{file}": f"bayessel/data/example_files/{file}" for file in needed}


def test_the_analysis_files_and_notebooks_need_nothing_else_of_the_clone():
    for path in [*(ROOT / "models").glob("*.toml"), *(ROOT / "notebooks").glob("*.ipynb")]:
        assert not re.search(r'"\.\./', path.read_text(encoding="utf-8")), path.name
    assert (ROOT / "models/data/zambia_provinces.geojson").read_bytes() == PROVINCES.read_bytes()


@pytest.mark.slow
def test_the_readme_runs_from_a_wheel_outside_the_clone(tmp_path):
    if (uv := shutil.which("uv")) is None:
        pytest.skip("uv builds the wheel, and is not on the PATH")
    target, elsewhere = tmp_path / "installed", tmp_path / "elsewhere"
    elsewhere.mkdir()
    subprocess.run([uv, "build", "--wheel", "--python", sys.executable, "-o", tmp_path], cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run(
        [uv, "pip", "install", "--no-deps", "--python", sys.executable, "--target", target, wheel], check=True
    )
    examples = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S | re.M)
    assert examples
    script = [
        "import bayessel, pathlib",
        f"assert pathlib.Path(bayessel.__file__).is_relative_to({str(target)!r}), bayessel.__file__",
        f"for name in {list(EXAMPLES)!r}: bayessel.load_example(name)",
        *examples,
    ]
    environment = os.environ | {"PYTHONPATH": str(target), "MPLBACKEND": "Agg"}
    subprocess.run([sys.executable, "-c", "\n".join(script)], cwd=elsewhere, env=environment, check=True)
