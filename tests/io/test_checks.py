"""Sources that are coded differently, and patients who are there twice."""

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def pair(patients):
    """Makes a trial and an external source in which a column repeats the given values."""

    def make(name, ours, theirs):
        external = patients(seed=1, first_id=100).assign(arm="Placebo")
        return [
            frame.assign(**{name: np.resize(values, 40)})
            for frame, values in ((patients(), ours), (external, theirs))
        ]

    return make


YEARS = np.linspace(0.2, 6, 9)


@pytest.mark.parametrize(
    ("name", "ours", "theirs", "message"),
    [
        ("sex", ["M", "F"], [0, 1], "coded differently: it holds 'F', 'M' in .* but '0', '1'"),
        ("sex", ["M", "F"], ["male", "female"], "seem to be the same categories"),
        ("sex", [0, 1], [1, 2], "coded 0/1 in the trial and 1/2"),
        ("sex", ["Yes", "No"], [1, 2], "coded differently"),
        ("age", YEARS + 50, (YEARS + 50) * 365, "unit seems to differ"),
        ("pain", YEARS * 365, YEARS, "unit seems to differ"),
        ("pain", [0, 1], [1, 2], "coded 0/1 in the trial and 1/2"),
        ("pain", ["Yes", "No"], [1, 2], "coded alike in every file"),
        ("arm", [0, 1], [1, 2], "that source has no controls"),
        ("arm", ["Placebo", "Drug"], ["PBO"], "that source has no controls"),
    ],
)
def test_a_column_that_is_surely_coded_differently_is_refused(
    pair, read, name, ours, theirs, message
):
    with pytest.raises(ValueError, match=message):
        read(*pair(name, ours, theirs))


def test_arms_coded_one_and_two_are_not_matched_with_zero_and_one(pair, read):
    with pytest.raises(ValueError, match="seem to be coded differently"):
        read(*pair("arm", [1, 2], [0, 1]), control=1)


def test_survival_times_and_flags_are_compared_in_a_stacked_file_too(pair, read):
    trial, external = (frame.assign(e=[1, 1, 0, 1] * 10) for frame in pair("pain", YEARS, YEARS))
    for change, message in [({"pain": external["pain"] * 365}, "unit"), ({"e": 2}, "coded alike")]:
        both = pd.concat([trial.assign(s=0), external.assign(s=1, **change)])
        with pytest.raises(ValueError, match=message):
            read(both, source="s", event="e")


@pytest.mark.parametrize(
    ("name", "ours", "theirs", "message"),
    [
        ("pain", YEARS, YEARS * 12, "unit or the patients differ"),
        ("pain", YEARS, YEARS + 500, "unit or the patients differ"),
        ("weight", YEARS + 70, (YEARS + 70) * 2.2, "unit or the patients differ"),
        ("pain", [1, 0, 0, 0, 0], [0, 1, 1, 1, 1], "coding is reversed"),
        ("sex", [0, 1, 2], [1, 2, 3], "codes mean the same"),
        ("sex", ["M", "F"], ["M", "W"], "'F' only in the trial and 'W' only in source"),
        ("sex", ["Lyon", "Paris"], ["Boston", "Denver"], "no category has two names"),
        ("weight", YEARS, [np.nan], "no values in source"),
        ("weight", YEARS, [*YEARS] * 4 + [-99], "-99 is far from the other values"),
        ("arm", ["Placebo", "Drug"], ["Placebo"] * 39 + ["Plaecbo"], "misspelling of 'Placebo'"),
    ],
)
def test_a_suspicious_column_is_used_with_a_warning(pair, read, name, ours, theirs, message):
    with pytest.warns(UserWarning, match=message):
        data = read(*pair(name, ours, theirs))
    assert len(data.warnings) == 1


def test_a_user_can_vouch_for_a_column(pair, read):
    with pytest.warns(UserWarning, match="used as it is"):
        data = read(*pair("sex", [0, 1], [1, 2]), comparable=["SEX"])
    assert data.X["sex"].tolist() == [0, 1] * 20 + [1, 2] * 20


def test_an_id_may_not_repeat_in_a_source(patients, read):
    trial = patients()
    trial.loc[9, "code"] = "p3 "
    for frame, options in [
        (trial, {"id": "code"}),
        (trial.rename(columns={"code": "USUBJID"}), {}),
    ]:
        with pytest.raises(ValueError, match=r"row 9 repeats the id .* row 2"):
            read(frame, **options)
    with pytest.warns(UserWarning, match="row 9 repeats the id"):
        read(trial.rename(columns={"code": "Patient_ID"}))


def test_an_id_in_two_files_is_refused_if_it_is_the_same_patient(patients, read):
    trial = patients()
    with pytest.raises(ValueError, match="row 4 has the same id"):
        read(trial, pd.concat([patients(seed=1, first_id=100), trial[4:5]]), id="code")
    with pytest.warns(UserWarning, match="each source has its own numbering"):
        read(trial, patients(seed=1), id="code")


def test_the_same_file_may_not_be_given_twice(patients, read, save):
    text = patients().to_csv()
    with pytest.raises(ValueError, match="are the same file"):
        read(save(text, "a.csv"), save(text, "b.csv"))


COPIES = {
    "reordered": lambda trial, others: trial[::-1],
    "a subset": lambda trial, others: trial[10:22],
    "single precision": lambda trial, others: trial.astype({"pain": "f4", "weight": "f4"}),
    "rounded": lambda trial, others: trial.round({"pain": 1, "weight": 0}),
    "all as controls": lambda trial, others: trial.assign(arm="placebo"),
    "inside a registry": lambda trial, others: pd.concat([others, trial]),
}


@pytest.mark.parametrize("copy", COPIES)
def test_the_trial_is_refused_as_its_own_external_source(patients, read, copy):
    external = COPIES[copy](patients(), patients(1000, seed=1))
    with pytest.raises(ValueError, match="These are the same patients"):
        read(patients(), external)


def test_a_copy_is_found_even_if_every_column_is_coarse(patients, read):
    trial = patients(200).assign(pain=lambda t: t["pain"] > 5, age=lambda t: t["age"] // 20)
    with pytest.raises(ValueError, match="These are the same patients"):
        read(trial, trial[::-1], covariates="age,sex")


def test_a_few_copied_rows_give_a_warning(patients, read):
    with pytest.warns(UserWarning, match="2 of the 22 rows .* equal rows of the trial"):
        read(patients(), pd.concat([patients(seed=1), patients()[:4]]))
    with pytest.warns(UserWarning, match="40 of the 80 rows .* repeat another"):
        read(pd.concat([patients()] * 2))


@pytest.mark.parametrize("covariates", ["", "sex", "age,sex"])
def test_rows_that_are_equal_by_chance_pass(patients, read, covariates):
    for seed in range(1, 4):
        trial, external = patients(60), patients(600, seed=seed)
        data = read(trial.round(0), external.round(0), covariates=covariates)
        assert len(data.y) == 360
