"""What `by=` may be."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayessel as bs


@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
@pytest.mark.parametrize("kind", [np.asarray, pd.Categorical])
def test_an_array_groups_the_rows_in_order_as_its_series_does(engine, kind):
    data = bs.load_example("survey").head(800).iloc[::-1].assign(cluster=np.arange(800) // 20)
    fit = getattr(bs.ImputationModel("hiv ~ age + s(cluster, bs='re')", data=data, cluster="cluster"), engine)()
    census = data.head(50).assign(people=10).drop(columns="cluster")
    older, counted = data["age"] > 30, census["age"] > 30
    for ask in fit.prevalence, fit.contrast:
        assert_array_equal(ask(kind(older)), ask(older))
    assert_array_equal(fit.burden("people", kind(counted), data=census), fit.burden("people", counted, data=census))
