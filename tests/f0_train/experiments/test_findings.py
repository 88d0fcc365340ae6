import json
import math

import numpy as np

from f0_train.experiments.estimates import Estimate
from f0_train.experiments.findings import Column, Findings, Table
from f0_train.experiments.paper import Published


def test_every_kind_of_cell_in_markdown_and_json():
    cells = [
        "<b>|*",
        Estimate(2, 1, math.inf),
        Estimate(2, math.nan, math.nan),
        Published(7.86, 0.9),
        None,
        np.int64(3),
    ]
    columns = [Column(key, key.upper(), ".1f") for key in "abcdef"]
    findings = Findings("Title", ["on [a](b)"], [Table("table", "Caption", columns, [cells])], [])
    lines = findings.markdown().splitlines()
    assert r"on \[a\](b)" in lines
    assert r"| \<b\>\|\* | 2.0 (1.0 to never) | 2.0 | 7.9 ± 0.9 | –   | 3.0 |" in lines
    assert json.loads(json.dumps(findings.to_dict(), allow_nan=False))["tables"]["table"] == [
        {
            "a": "<b>|*",
            "b": {"value": 2, "low": 1, "high": None},
            "c": {"value": 2, "low": None, "high": None},
            "d": {"value": 7.86, "standard_error": 0.9},
            "e": None,
            "f": 3,
        }
    ]
