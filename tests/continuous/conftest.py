import pytest

import bayessel as bs


@pytest.fixture(scope="session")
def women():
    return bs.load_example("biomarkers")


@pytest.fixture(scope="session")
def model(women):
    return bs.SelectionModel(
        selection="consent ~ s(age, k=5) + rural + pregnant + s(interviewer, bs='re')",
        outcome="haemoglobin ~ s(age, k=5) + rural + pregnant + s(province, bs='mrf')",
        scale="~ rural",
        margin="normal",
        data=women,
        areas=bs.load_example("provinces"),
        weights="weight",
    )


@pytest.fixture(scope="session")
def plain(women):
    """With no smooths, so that a test can work out each predictor from the coefficients."""
    return bs.SelectionModel(
        selection="consent ~ rural + interviewer",
        outcome="ferritin ~ rural + age",
        scale="~ rural",
        margin="gamma",
        data=women.head(900),
        weights="weight",
    )


@pytest.fixture(scope="session")
def treatment():
    return bs.TreatmentModel(
        treatment="insured ~ age + sex + chronic + offered",
        outcome="admitted ~ insured * sex + age + chronic",
        data=bs.load_example("insurance").head(2000),
        areas=bs.load_example("provinces"),
        area="province",
    )
