"""A series' times, from logs as instruments and spreadsheets write them."""

import pytest

from lddmm_torch.app.series.columns import for_each_frame


@pytest.fixture
def read(tmp_path):
    def read(text, option="times", key=None):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return for_each_frame(str(tmp_path / "log.csv"), key, option, [1, 1, 1])[:, 0].tolist()

    return read


@pytest.mark.parametrize(
    "stamps",
    [
        ("2021-03-09T23:59:30", "2021-03-09T23:59:50", "2021-03-10T00:04:30"),
        ("2021-03-28T01:59:30.5+01:00", "2021-03-28T00:59:50.5Z", "2021-03-28T03:04:30.5+02:00"),
        ("2021-03-09 14:56:30", "2021-03-09 14:56:50", "2021-03-09 15:01:30"),
        ("23:59:30", "23:59:50", "00:04:30"),
        ("11:59:30 AM", "11:59:50 AM", "12:04:30 PM"),
        ("09.03.2021 23:59:30", "09.03.2021 23:59:50", "10.03.2021 00:04:30"),
        ("3/12/2021 23:59:30", "3/12/2021 23:59:50", "3/13/2021 0:04:30"),
        ("09-Mar-2021 23:59:30", "09-Mar-2021 23:59:50", "10-Mar-2021 00:04:30"),
        ("00:10.0", "00:30.0", "05:10.0"),
    ],
)
@pytest.mark.parametrize("form", ["time,load\n{},0\n{},12.5\n{},25", "On 2021-03-09\nLast;Zeit\n0;{}\n12,5;{}\n25;{}"])
def test_clock_times_are_times(read, stamps, form):
    assert read(form.format(*stamps)) == read("\n".join(stamps)) == [0, 20, 300]
    assert read(form.format(*stamps), "signal") == [0, 12.5, 25]


def test_numbers_headed_as_the_time_come_before_the_clock(read):
    text = "stamp,time [s]\n10:00:00,0.4\n10:00:01,1.1\n10:00:03,2.9"
    assert read(text) == [0.4, 1.1, 2.9]
    assert read(text, key="stamp") == [0, 1, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("frame,load\n0,5\n1,7\n2,9", "times_key"),
        ("time,load\n9h00,5\n9h05,7\n9h07,9", "times_key"),
        ("9h00,5\n9h05,7\n9h07,9", "times_key"),
        ("time,load\n09:00:00,5\n,7\n09:07:00,9", "line 3"),
        ("01/02/2021\n02/02/2021\n03/02/2021", "dates"),
    ],
)
def test_no_other_column_stands_in_for_the_time(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)
