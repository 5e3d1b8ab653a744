"""What `sample` does with its own keywords and with PyMC's, before any graph is built."""

import pandas as pd
import pytest

import bayessel as bs

TABLE = pd.DataFrame({"area": list("abcde"), "y": [0.1, 0.3, 0.2, 0.5, 0.4], "se": 0.05})


class Reached(Exception):
    """Carries the options with which the sampler would have run."""


@pytest.fixture
def options(monkeypatch):
    def stop(self, options):
        raise Reached(options)

    def options(**keywords):
        with pytest.raises(Reached) as reached:
            bs.FayHerriot("y ~ 1", data=TABLE, area="area", se="se").sample(**keywords)
        return reached.value.args[0]

    monkeypatch.setattr(bs.FayHerriot, "_sample", stop)
    return options


@pytest.mark.parametrize("seed", [0, 7])
def test_random_seed_is_another_name_for_seed(options, seed):
    assert options(random_seed=seed) == options(seed=seed) == options(seed=seed, random_seed=seed)
    assert options(random_seed=seed).seed == seed


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"seed": 1, "random_seed": 2}, "Keep one"),
        ({"random_seed": [1, 2]}, "whole number"),
        ({"progressbar": False}, "Use progress="),
        ({"nuts_sampler": "numpyro"}, "always nutpie"),
        ({"initvals": {}}, r"pm.sample\(model=model.to_pymc\(\)"),
        ({"idata_kwargs": {"log_likelihood": True}}, "to_arviz"),
        ({"drows": 5}, "Did you mean 'draws'"),
        ({"graph": "mine"}, "from to_pymc"),
    ],
)
def test_a_keyword_that_cannot_be_used_is_refused_with_the_way_out(options, keywords, message):
    with pytest.raises(bs.InputError, match=message):
        options(**keywords)


def test_an_unknown_keyword_is_still_a_type_error(options):
    with pytest.raises(TypeError, match="takes no step="):
        options(step=None)
