"""A saved fit says what it is, outlives changes to the code, and holds only the columns that were asked for."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest

import bayessel as bs
from bayessel.data.labels import with_labels

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")


def table():
    rng, n = np.random.default_rng(0), 400
    data = pd.DataFrame({"age": rng.normal(size=n), "z": rng.normal(size=n), "w": rng.uniform(1, 2, n)})
    data["consent"] = (data["z"] + rng.normal(size=n) > -0.5).astype(int)
    data["hiv"] = (rng.random(n) < 0.3).astype(float)
    data["hiv"] = data["hiv"].where(data["consent"] == 1)
    data = data.assign(id=np.arange(n) // 4, visit=np.arange(n) % 4, y=rng.normal(size=n), se=0.5, row=np.arange(n))
    data["x"] = ((rng.random(n) < 0.5) | (data["visit"] == 0)).astype(int)
    data = data.assign(region=rng.integers(1, 3, n), name=[f"Person {i}" for i in range(n)], nurse=1)
    return with_labels(data, {"region": {1: "north", 2: "south"}, "nurse": {1: "Nurse One"}}, [])


#: Each family's model, and the columns that it reads.
MODELS = {
    "selection": (
        lambda: bs.SelectionModel(selection="consent ~ age + z", outcome="hiv ~ age", data=table(), weights="w"),
        {"consent", "age", "z", "hiv", "w"},
    ),
    "imputation": (lambda: bs.ImputationModel("hiv ~ age", data=table()), {"hiv", "age"}),
    "smallarea": (lambda: bs.FayHerriot("y ~ age", data=table()[:30], area="row", se="se"), {"y", "age", "row", "se"}),
    "rtm": (
        lambda: bs.RegressionToMean(data=table(), id="id", visit="visit", x="x", screened=250, screened_positive=100),
        {"id", "visit", "x"},
    ),
}


@pytest.fixture(scope="module", params=MODELS)
def family(request):
    return request.param


@pytest.fixture(scope="module")
def fit(family):
    return MODELS[family][0]().fit_map(**({"bootstrap": 20} if family == "rtm" else {}))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def description(path):
    with h5py.File(path) as file:
        return file["arrays/description"][:].tobytes().decode()


def test_a_file_states_its_format_version_tags_and_priors(fit, path):
    fit.save(path)
    with h5py.File(path) as file:
        assert (file.attrs["bayessel_format"], file.attrs["bayessel_version"]) == (3, bs.__version__)
    fit_tag, fields = json.loads(description(path))["record"]
    model_tag, model = fields["model"]["record"]
    assert fit_tag.removesuffix(" fit") == model_tag.removesuffix(" model")
    assert {name: dict(prior["dict"]) for name, prior in model["priors"]["dict"]} == fit.model.priors
    assert type(fit.model).__name__ not in description(path)


def test_a_loaded_fit_keeps_its_priors_when_the_defaults_change(fit, family, path, monkeypatch):
    fit.save(path)
    before = fit.model.priors
    build = type(fit.model)._build

    def with_other_defaults(self, given, fixed):
        """A release in which every prior that is not given has another default."""
        build(self, {**given, "priors": changed | dict(given["priors"] or {})}, fixed)

    changed = {name: wider(prior) for name, prior in before.items()}
    monkeypatch.setattr(type(fit.model), "_build", with_other_defaults)
    assert MODELS[family][0]().priors == changed != before
    assert bs.load(path).model.priors == before


def wider(prior):
    return {name: 2 * value if name in ("sigma", "alpha", "lam") else value for name, value in prior.items()}


def test_an_old_file_opens_after_the_constructor_gains_an_argument(fit, path, monkeypatch):
    fit.save(path)
    kind, build = type(fit.model), type(fit.model)._build

    def needing_more(self, given, fixed):
        self.offset = given["new_offset"]
        build(self, {name: value for name, value in given.items() if name != "new_offset"}, fixed)

    monkeypatch.setattr(kind, "_build", needing_more)
    with pytest.raises(bs.InputError, match="new_offset"):
        bs.load(path)
    monkeypatch.setattr(kind, "_added_arguments", {**kind._added_arguments, "new_offset": 0.0})
    loaded = bs.load(path)
    assert loaded.model.offset == 0.0
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


@pytest.mark.parametrize(("data", "extra"), [(True, None), ("used", set()), (["region"], {"region"})])
def test_a_file_holds_only_the_columns_asked_for(fit, family, path, data, extra):
    fit.save(path, data=data)
    loaded, text = bs.load(path), description(path)
    kept = set(table().columns) if extra is None else MODELS[family][1] | extra
    assert set(loaded.model.arguments["data"].columns) == kept
    assert ("Person 7" in text, "Nurse One" in text, "south" in text) == (data is True, data is True, data != "used")
    pd.testing.assert_frame_equal(loaded.headline(), fit.headline())
    assert loaded.model.priors == fit.model.priors


@pytest.mark.parametrize(
    ("data", "message"), [(["regoin"], "Did you mean 'region'"), ("region", r"\['region'\]"), (None, "not None")]
)
def test_a_bad_choice_of_columns_writes_nothing(fit, path, data, message):
    with pytest.raises(bs.InputError, match=message):
        fit.save(path, data=data)
    assert not path.exists()
