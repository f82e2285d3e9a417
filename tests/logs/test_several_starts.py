"""Recordings of several starts of a node are refused, whatever their files are called."""

import shutil
from pathlib import Path

import pytest
from jumpfilter.gains_store import InputError, load_table
from jumpfilter.logs import replay

FIXTURES = Path(__file__).parents[1] / "fixtures"
PROBLEM = "these are from 2 starts of a node; give the files of one"


@pytest.mark.parametrize(
    ("last_name", "pattern"),
    [("second.mcap", None), ("second_0001.mcap", "second_*"), ("_0001.mcap", "_*")],
)
def test_the_error_names_the_cause(tmp_path, last_name, pattern):
    first = shutil.copy(FIXTURES / "recording-v1.mcap", tmp_path / "1.mcap")
    last = shutil.copy(FIXTURES / "recording-v2.mcap", tmp_path / last_name)

    with pytest.raises(InputError) as caught:
        replay(load_table(FIXTURES / "table-v1.gains"), first, last)

    hint = f", as in {tmp_path / pattern}" if pattern else ""
    assert str(caught.value).endswith(PROBLEM + hint)
