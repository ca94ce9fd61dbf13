"""The report's tipping point is that of `tipping_point`, in every format and from the shell."""

import docx
import openpyxl
import polars as pl
import pytest
from striprtf.striprtf import rtf_to_text

import icpolars as ic
from icpolars.doors.cli import main
from icpolars.plots.wording import delta_text

TRIAL = ic.simulate(100, arms={"a": 1, "b": 1.25}, dropout=0.6, seed=2).with_columns(
    why=pl.when(pl.col("left") < 672).then(pl.lit("Lost")).otherwise(pl.lit("Completed"))
)
LOST = pl.col("why") == "Lost"


@pytest.fixture(scope="module")
def report():
    return TRIAL.ic.report(by="arm", dropout=LOST, until=672)


@pytest.fixture(scope="module")
def expected():
    return TRIAL.ic.tipping_point(by="arm", arm="a", dropout=LOST, until=672)


def test_the_arm_that_looks_better_is_the_one_tested(report, expected):
    ratios = report.results.filter(statistic="tipping_hazard_ratio")
    assert ratios["estimate"].to_list() == expected["ratio"].to_list()
    assert ratios["level", "variable", "category"].row(1) == ("b", "a", "1.5")
    assert report.results.filter(statistic="tipping_delta")["estimate"].item() == expected["tipping_delta"][0]
    primary = report.results.filter(analysis="interval", statistic="hazard_ratio")["estimate"].item()
    assert ratios["estimate"][0] == pytest.approx(primary)


def _cells(path):
    return " ".join(
        str(cell) for sheet in openpyxl.load_workbook(path) for row in sheet.values for cell in row
    )


def _words(path):
    document = docx.Document(path)
    cells = [cell for table in document.tables for row in table.rows for cell in row.cells]
    return " ".join(part.text for part in [*document.paragraphs, *cells])


@pytest.mark.parametrize(
    ("ending", "read"),
    [
        ("html", lambda path: path.read_text(encoding="utf-8")),
        ("rtf", lambda path: rtf_to_text(path.read_text())),
        ("docx", _words),
        ("xlsx", _cells),
    ],
)
def test_every_format(report, expected, ending, read, tmp_path):
    report.save(path := tmp_path / f"report.{ending}")
    text = read(path)
    assert f"had {delta_text(expected['tipping_delta'][0])} times the hazard" in text
    assert "{:.2f} ({:.2f}, {:.2f})".format(*expected["ratio", "conf_low", "conf_high"].row(3)) in text
    assert "Figure 3. Tipping point: b against a" in text


def test_the_command(report, tmp_path, capsys):
    TRIAL.write_csv(path := tmp_path / "trial.csv")
    assert main(["report", str(path), "--by", "arm", "--dropout", "why=lost", "--until", "672"]) == 0
    assert repr(report).partition("Dropouts")[2] in capsys.readouterr().out
    assert main(["report", str(path), "--by", "arm", "--dropout", "why"]) != 0
    assert "--dropout COLUMN=VALUE" in capsys.readouterr().err


def test_the_command_on_scheduled_visits(tmp_path, capsys):
    visits = ic.simulate(40, jitter=9, dropout=0.3, whole_days=True, output="visits")
    visits.with_columns(lost=pl.col("subject") % 2).write_csv(path := tmp_path / "visits.csv")
    assert main(["report", str(path), "--by=arm", "--schedule=56", "--window=7", "--dropout=lost"]) == 0
    off = visits.filter(((pl.col("time") + 28) % 56 - 28).abs() > 7).height
    text = " ".join(capsys.readouterr().out.split())
    assert f"Off schedule: {off} assessments." in text
    assert "Tipping point" in text


def test_with_no_dropouts_it_says_so():
    assert "has no dropout" in " ".join(repr(TRIAL.ic.report(by="arm", dropout=pl.lit(False))).split())


@pytest.mark.parametrize("arguments", [{"dropout": LOST}, {"by": "arm", "until": 672}])
def test_bad_input(arguments):
    with pytest.raises(ic.InputError, match="needs"):
        TRIAL.ic.report(**arguments)
