"""Each format, read back by a program that did not write it."""

import re
import sys
from html.parser import HTMLParser

import docx
import openpyxl
import polars as pl
import pytest
from striprtf.striprtf import rtf_to_text

import icpolars as ic

ARMS = ["</script><img src=x onerror=y> & {\\b é}", '=HYPERLINK("x") 実験薬 \U0001d6fd $a$']
TITLE = "<i>Étude</i> \\par {1}"


@pytest.fixture(scope="module")
def report():
    trial = ic.datasets.load("bcos").with_columns(
        pl.col("treatment").replace(["Rad", "RadChem"], ARMS),
        **{
            "<u>\x00site": pl.when(pl.row_index() % 2 == 0)
            .then(pl.lit("<svg onload=z>\x07"))
            .otherwise(pl.lit("b"))
        },
    )
    return trial.ic.report(by="treatment", times=12, subgroups=trial.columns[-1], title=TITLE)


@pytest.fixture(scope="module")
def ratio_row(report):
    ratios = report.results.filter(statistic="hazard_ratio").select("estimate", "conf_low", "conf_high")
    return [ARMS[1], *("{:.2f} ({:.2f}, {:.2f})".format(*row) for row in ratios.rows())]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.texts.append(data)


def holds_run(items, run):
    return any(items[start : start + len(run)] == run for start in range(len(items)))


def test_html_is_one_inert_file(report, ratio_row, tmp_path):
    report.save(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    for page in (Page(text), Page(report._repr_html_())):
        assert holds_run(page.texts, ratio_row)
        assert {TITLE, ARMS[0]} < set(page.texts)
        assert (page.tags.count("table"), page.tags.count("svg")) == (2, 3)
        assert not {"script", "img", "link", "i", "u"} & set(page.tags)
        assert not [name for name, _ in page.attributes if re.match("on|src|.*href", name)]
        ids = [value for name, value in page.attributes if name == "id"]
        assert len(ids) == len(set(ids))
        assert {value[5:-1] for name, value in page.attributes if name == "clip-path"} <= set(ids)
    assert "http" not in text


def test_word_has_real_tables_and_the_figures(report, ratio_row, tmp_path):
    report.save(tmp_path / "report.docx")
    file = docx.Document(tmp_path / "report.docx")
    assert file.paragraphs[0].text == TITLE
    assert [cell.text for cell in file.tables[0].rows[0].cells] == ["", *ARMS, "All arms"]
    assert ratio_row in [[cell.text for cell in row.cells] for row in file.tables[1].rows]
    room = file.sections[0].page_width - 2 * file.sections[0].left_margin
    assert [shape.width <= room + 1 for shape in file.inline_shapes] == [True] * 3


def test_rtf_has_real_tables_and_the_figures(report, ratio_row, tmp_path):
    report.save(tmp_path / "report.rtf")
    source = (tmp_path / "report.rtf").read_text(encoding="ascii")
    text = rtf_to_text(source).encode("utf-16", "surrogatepass").decode("utf-16")
    assert TITLE in text
    assert "|".join(ratio_row) in text
    assert "|".join(ARMS) in text
    assert len(re.findall(r"\\pngblip\S*\s89504e47", source)) == 3


def test_excel_has_text_for_labels_and_numbers_in_full(report, ratio_row, tmp_path):
    report.save(tmp_path / "report.xlsx")
    book = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert tuple(ratio_row) in book["Report"].values
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}
    header, *rows = book["Results"].values
    assert list(header) == report.results.columns
    assert [row[4] for row in rows] == pytest.approx(report.results["estimate"].to_list(), rel=1e-14)


def test_a_long_table_is_cut_between_groups_with_its_header(tmp_path):
    ic.datasets.load("bcos").ic.report(by="treatment", times=range(5, 25)).save(tmp_path / "long.docx")
    _, *parts = docx.Document(tmp_path / "long.docx").tables
    assert [part.cell(0, 1).text for part in parts] == ["Interval-censored"] * 2
    assert parts[1].cell(1, 0).text.startswith("Event-free at")
    assert sum(len(part.rows) - 1 for part in parts) == 3 * 21 + 2 * 2


@pytest.mark.parametrize("ending", ["html", "rtf", "docx", "xlsx"])
def test_a_failure_leaves_the_old_file(report, ending, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("No space left on device")

    path = tmp_path / f"report.{ending}"
    path.write_text("old")
    for drawn in ("svg", "png"):
        monkeypatch.setattr(f"icpolars.reports.document.Figure.{drawn}", property(fail))
    with pytest.raises(ic.InputError, match="was not written"):
        report.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "message"), [("a.pdf", "must end in one of .html"), ("no/a.html", "no folder")]
)
def test_a_wrong_name_is_refused(report, name, message, tmp_path):
    with pytest.raises(ic.InputError, match=message):
        report.save(tmp_path / name)


def test_without_the_extra_the_tables_still_show(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "vl_convert", None)
    report = ic.datasets.load("bcos").ic.report(by="treatment")
    assert Page(report._repr_html_()).tags.count("table") == 2
    with pytest.raises(ic.IcError, match="'report' extra"):
        report.save(tmp_path / "report.html")
