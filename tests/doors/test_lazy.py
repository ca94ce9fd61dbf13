"""The LazyFrame door, against the DataFrame's."""

import polars as pl
import pytest
from polars.io.plugins import register_io_source
from polars.testing import assert_frame_equal

import icpolars as ic
from benchmarks.workloads import make
from icpolars.doors.polars import batches

STUDIES = make("studies", 6_000)
SPOILT = STUDIES.with_columns(right=pl.when(pl.col("study") == 7).then(-1.0).otherwise("right"))


@pytest.fixture(params=[10**6, 1_000, 150], ids=["at once", "in batches", "a study is more than a batch"])
def batch_rows(request, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", request.param)


def watched(frame):
    """A LazyFrame, and the list of the columns that each read of it asks for."""
    reads = []

    def source(columns, predicate, rows, batch_size):
        reads.append(columns)
        for piece in frame.iter_slices(500):
            piece = piece if predicate is None else piece.filter(predicate)
            yield piece if columns is None else piece[columns]

    return register_io_source(source, schema=frame.schema), reads


@pytest.mark.usefixtures("batch_rows")
def test_reads_only_what_it_needs_once_and_only_at_collect():
    source, reads = watched(STUDIES)
    result = source.ic.logrank(by="arm", over="study")
    schema = result.collect_schema()
    assert reads == []
    table = result.collect()
    assert [sorted(columns) for columns in reads] == [["arm", "left", "right", "study"]]
    assert table.schema == schema
    assert_frame_equal(table, STUDIES.ic.logrank(by="arm", over="study"), check_exact=True)


@pytest.mark.usefixtures("batch_rows")
@pytest.mark.parametrize(
    "options",
    [
        {"by": "arm", "over": pl.col("study") % 4},
        {"by": pl.col("x") > pl.col("x").median(), "over": ["study", "arm"]},
        {"over": (pl.col("study") // 2).cast(pl.String).replace("3", None).alias("pair")},
        {"over": pl.col("study", "arm"), "left": pl.col("left") / 2, "freq": pl.lit(2)},
    ],
)
def test_expressions_see_the_whole_table(options):
    few = STUDIES.filter(pl.col("study") < 8)
    assert_frame_equal(
        watched(few)[0].ic.npmle(**options).collect(), few.ic.npmle(**options), check_exact=True
    )


@pytest.mark.usefixtures("batch_rows")
@pytest.mark.parametrize("over", ["study", pl.col("study") + 0])
def test_a_later_filter_on_the_keys_skips_the_other_studies(over):
    """Study 7 is invalid, so any work on it would raise."""
    wanted = (pl.col("study") < 7) & (pl.col("mass") > 0.05)
    found = SPOILT.lazy().ic.npmle(over=over).filter(wanted).select("upper", "study").collect()
    assert_frame_equal(found, STUDIES.ic.npmle(over="study").filter(wanted).select("upper", "study"))
    assert SPOILT.lazy().ic.npmle(over=over).filter(study=99).collect().is_empty()


@pytest.mark.parametrize(
    "then",
    [
        lambda table: table.head(40).filter(pl.col("study") > 0),
        lambda table: table.filter(pl.col("study") > 3).head(5),
        lambda table: table.filter((pl.col("study") == 1) | (pl.col("mass") > 0.2)),
        lambda table: table.filter(pl.col("study") > pl.col("study").mean()),
        lambda table: table.filter(arm=1).select(pl.len()),
    ],
)
def test_what_follows_the_call_means_what_it_says(then):
    options = {"by": "arm", "over": "study"}
    assert_frame_equal(then(STUDIES.lazy().ic.npmle(**options)).collect(), then(STUDIES.ic.npmle(**options)))


def test_a_filter_after_a_per_row_result_does_not_change_it(bcos):
    assert_frame_equal(
        bcos.lazy().ic.scores().filter(treatment="Rad").collect(), bcos.ic.scores().filter(treatment="Rad")
    )


def test_a_wrong_name_raises_at_once(bcos):
    with pytest.raises(ic.InputError, match="Did you mean 'right'"):
        bcos.lazy().ic.npmle(right="rihgt")


@pytest.mark.usefixtures("batch_rows")
def test_invalid_rows_raise_at_collect_or_give_one_warning():
    with pytest.raises(ic.InputError, match="200 rows where `left` is above `right`"):
        watched(SPOILT)[0].ic.summary(over="study").collect()
    with pytest.warns(ic.IcWarning, match="Dropped 200 invalid rows") as caught:
        table = watched(SPOILT)[0].ic.summary(over="study", on_invalid="drop").collect()
    assert len(caught) == 1
    assert_frame_equal(table, STUDIES.ic.summary(over="study").filter(pl.col("study") != 7))


@pytest.mark.usefixtures("batch_rows")
def test_notes_give_one_warning():
    one_armed = STUDIES.with_columns(arm=pl.col("arm") * (pl.col("study") % 10 > 0))
    with pytest.warns(ic.IcWarning, match="study=0") as caught:
        table = watched(one_armed)[0].ic.logrank(by="arm", over="study").collect()
    assert len(caught) == 1
    assert table.filter(pl.col("note").is_not_null())["study"].to_list() == [0, 10, 20]


def test_no_batch_is_larger_than_the_limit_and_no_study_is_split(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 300)
    many = pl.DataFrame({"study": pl.int_range(30_000, eager=True) % 300})
    found = list(batches.whole_studies(many.iter_slices(700), ["study"]))
    assert max(batch.height for batch, _ in found) <= 300
    assert sum(batch["study"].n_unique() for batch, _ in found) == 300
    assert sum(share for _, share in found) == pytest.approx(1)
