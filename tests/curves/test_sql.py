import pytest
from polars.testing import assert_frame_equal

import icpolars as ic
from tests.curves.oracles import channing


@pytest.mark.parametrize(
    ("call", "sql", "options"),
    [
        ("survival", ", times := [12, 24], se := 'imputation'", {"times": [12, 24], "se": "imputation"}),
        ("quantiles", ", probs := 0.5", {"probs": 0.5}),
        ("rmst", ", tau := 36", {"tau": 36}),
        ("hazard", "", {}),
        (
            "rmst_test",
            ", treatment, tau := 36, weight := [0, 1], breaks := [12]",
            {"by": "treatment", "tau": 36, "weight": [0, 1], "breaks": [12]},
        ),
    ],
)
def test_each_table_is_the_same_in_sql(bcos, call, sql, options):
    with ic.connect() as connection:
        connection.register("bcos", bcos)
        query = f'SELECT unnest(ic_{call}("left", "right"{sql}), recursive := true) FROM bcos'
        assert_frame_equal(connection.sql(query).pl(), getattr(bcos.ic, call)(**options), check_exact=True)


def test_truncation_in_sql():
    residents = channing(816)
    with ic.connect() as connection:
        connection.register("residents", residents)
        query = (
            'SELECT unnest(ic_survival("left", "right", entry := entry), recursive := true) FROM residents'
        )
        assert_frame_equal(connection.sql(query).pl(), residents.ic.survival(entry="entry"))
