"""`icpolars report` gives what the Python calls give."""

import shlex

import polars as pl
import pytest

import icpolars as ic
from icpolars.doors.cli import main, parser
from tests.support import external_path

pytestmark = pytest.mark.filterwarnings("ignore::icpolars.IcWarning")
VISITS = ic.simulate(40, covariate=1.2, jitter=7, deaths=0.1, dropout=0.2, whole_days=True, output="visits")
TRIAL = VISITS.ic.from_visits(death="death", keep=["arm", "x"])
OF_VISITS = "rs.csv --subjects dm.csv --subject id --time day --death death --event response --by arm "
MEANINGS = "--event-values PD --clear-values SD --unknown-values NE "


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TRIAL.rename({"left": "Last clear"}).with_columns(code=pl.col("arm").to_physical()).write_csv("pfs.csv")
    subjects = VISITS.select(id="subject", arm="arm", death="death").unique()
    never_seen = pl.DataFrame({"id": [900, 901], "arm": ["control", "screened out"]})
    pl.concat([subjects.cast({"arm": pl.String}), never_seen], how="diagonal").write_csv("dm.csv")
    response = pl.when("event").then(pl.lit("PD")).otherwise(pl.lit("SD"))
    own = VISITS.select(id="subject", day="time", response=response, reader=pl.lit("site"))
    unread = own.head(1).with_columns(day=pl.col("day") + 1, response=pl.lit("NE"))
    pl.concat([own, unread, own.with_columns(response=pl.lit("NE"), reader=pl.lit("central"))]).write_csv(
        "rs.csv"
    )

    def run(line):
        status = main(["report", *shlex.split(line)])
        out, err = capsys.readouterr()
        return out if status == 0 else err

    return run


def tables(text):
    return text[text.index("The analysis has") :]


def test_there_is_a_flag_for_each_argument():
    flags = vars(parser().parse_args(["report", "file"]))
    assert set(TRIAL.ic.report.__signature__.parameters) <= set(flags)


def test_a_file_of_intervals(run):
    shown = run("pfs.csv --left 'last clear' --by code --control 1 --times 3,6 --unit months --seed 2")
    coded = TRIAL.with_columns(code=pl.col("arm").to_physical())
    assert tables(shown) == tables(
        f"{coded.ic.report(by='code', control=1, times=[3, 6], unit='months', seed=2)}\n"
    )


def test_visits_and_subjects_in_two_files(run):
    shown = run(OF_VISITS + MEANINGS + "--where reader=site 'arm!=screened out' --max-gap 100 --unit days")
    never_seen = pl.DataFrame({"subject": [900], "arm": ["control"]})
    visits = pl.concat([VISITS.cast({"arm": pl.String}), never_seen], how="diagonal")
    expected = visits.ic.from_visits(death="death", keep="arm", max_gap=100).ic.report(by="arm", unit="days")
    assert tables(shown) == tables(f"{expected}\n")
    assert "where reader=site and arm!=screened out" in shown
    assert "more than 100 days" in " ".join(shown.split())


def test_several_outputs_and_a_cut_measurement(run, tmp_path):
    assert not run(
        "pfs.csv --left last_clear --by arm --subgroups x:-0.5:0.5 --output a.html --output a.xlsx"
    )
    assert "<svg" in (tmp_path / "a.html").read_text(encoding="utf-8")
    sizes = ic.read("a.xlsx", sheet="Results").filter(statistic="subgroup_n", variable="x", level="control")
    x = TRIAL.filter(arm="control")["x"]
    assert sizes.select("category", "estimate").rows() == [
        ("< -0.5", (x < -0.5).sum()),
        ("-0.5 to < 0.5", (x.abs() < 0.5).sum()),
        ("\N{GREATER-THAN OR EQUAL TO} 0.5", (x >= 0.5).sum()),
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dm.csv --by arm", "Name the columns: --left and --right"),
        ("pfs.csv --left last_clear --by ram", "--by: there is no column 'ram'"),
        ("pfs.csv --left last_clear --by arm --subgroups x", "as in --subgroups x:65"),
        ("pfs.csv --left last_clear --times soon", "--times needs a number"),
        ("pfs.csv --left last_clear --death x", "Give one kind"),
        ("pfs.csv --left right --right last_clear", "--on-invalid drop"),
        ("pfs.csv --output a.pdf", "must end in one of .html"),
        ("book.xlsx --output book.xlsx", "would overwrite the data"),
        (OF_VISITS, "--event-values"),
        (OF_VISITS + "--event-values PD --clear-values SD", "also holds ['NE']"),
        (OF_VISITS + "--event-values PD --clear-values PD SD NE", "only one meaning"),
        (OF_VISITS + MEANINGS + "--where reader=sight", "Did you mean 'site'"),
        ("dm.csv --subjects rs.csv --subject id", "more than once"),
    ],
)
def test_a_mistake_is_explained_in_flags(run, line, message):
    shown = run(line)
    assert shown.startswith("error: ")
    assert message in shown
    assert "pl.col" not in shown


def test_the_sdtm_example(run):
    shown = run(
        f"{external_path('sdtm_rs')} --subjects {external_path('sdtm_dm')} --subject USUBJID --time RSDTC "
        "--where RSTESTCD=OVRLRESP RSEVAL=INVESTIGATOR 'ARM!=Screen Failure' --origin RFSTDTC --death DTHDTC "
        "--event RSSTRESC --event-values PD --clear-values CR PR SD --unknown-values NE CHECK --by ARM"
    )
    assert "Subjects 86 84 84 254" in " ".join(shown.split())  # The CDISC pilot study's arms.
