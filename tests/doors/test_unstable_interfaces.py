"""What we rely on in interfaces that Polars, PySpark and formulaic call unstable, or do not document."""

import inspect
import pickle
import re
import tomllib

import polars as pl
import pyarrow as pa
import pytest
from polars.io.plugins import register_io_source

from tests.support import ROOT


def test_an_io_source_is_told_the_columns_the_filter_and_the_rows():
    asked = []

    def produce(columns, predicate, rows, _):
        asked.append((columns, predicate, rows))
        yield pl.DataFrame({"a": [1], "b": [2]})[columns or ["a", "b"]]

    lazy = register_io_source(
        produce, schema={"a": pl.Int64, "b": pl.Int64}, is_pure=True, explain_name="ours"
    )
    assert "ours" in lazy.explain()
    lazy.filter(pl.col("a") > 0).select("a").collect()
    lazy.head(1).collect()
    (columns, predicate, _), (_, _, rows) = asked
    assert (columns, predicate.meta.root_names(), rows) == (["a"], ["a"], 1)


def test_a_query_comes_in_batches_that_keep_their_order():
    frame = pl.DataFrame({"a": range(10)})
    assert pl.concat(frame.lazy().collect_batches(chunk_size=3)).equals(frame)


def test_an_expression_says_what_it_reads_and_whether_rows_are_independent():
    a, schema = pl.col("a"), pl.Schema({"a": pl.Float64, "b": pl.Float64})
    assert (a + 1).meta.is_row_separable(schema=schema)
    assert not (a - a.mean()).meta.is_row_separable(schema=schema)
    assert {str(part) for part in ((a > 0) & (a < 1)).meta.pop()} == {str(a > 0), str(a < 1)}
    assert 'col("b")' in schema.to_frame().lazy().select(pl.col("^b$")).explain(optimized=False)


def test_pysparks_schemas_go_to_arrow_and_back():
    types = pytest.importorskip("pyspark.sql.pandas.types", reason="needs the spark extra")
    schema = pa.schema({"a": pa.float64(), "local": pa.timestamp("us"), "zoned": pa.timestamp("us", "UTC")})
    assert (
        types.to_arrow_schema(types.from_arrow_schema(schema, prefer_timestamp_ntz=True), timezone="UTC")
        == schema
    )


def test_formulaics_transforms_take_their_size_second():
    from formulaic.transforms import TRANSFORMS

    second = {name: list(inspect.signature(TRANSFORMS[name]).parameters)[1] for name in ("bs", "cr", "poly")}
    assert second == {"bs": "df", "cr": "df", "poly": "degree"}


def test_a_fit_with_a_bounded_transform_can_be_pickled(bcos):
    fit = bcos.with_columns(x=pl.row_index() % 9).ic.aft("bs(x, df=3)")
    again = pickle.loads(pickle.dumps(fit))
    assert again.predict({"x": [4]}, times=20).equals(fit.predict({"x": [4]}, times=20))


@pytest.mark.parametrize("name", ["polars", "pyspark", "formulaic", "duckdb", "rdata"])
def test_its_major_version_is_bounded(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [
        *project["dependencies"],
        *(need for extra in project["optional-dependencies"].values() for need in extra),
    ]
    assert {"<" in need for need in needs if re.match(rf"{name}\b", need)} == {True}
