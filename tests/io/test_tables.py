import gzip

import pytest

from migcore import InputError
from migcore.io._tables import read_table

HEADER = b"zone,sex,age,deaths\n"


@pytest.fixture
def read(tmp_path):
    def call(content, name="deaths.csv"):
        (tmp_path / name).write_bytes(content)
        return read_table(tmp_path / name, ["zone", "age", "deaths"], ["sex"]).rows

    return call


def test_codes_stay_text_and_harmless_untidiness_is_forgiven(read):
    content = b"\xef\xbb\xbfZone, Deaths,note,age,SEX\r\n007,1.5,x,0,f\r\n\r\n NA ,2e1,,5.0,Male\r\n,,,,\r\n"
    expected = {
        2: {"zone": "007", "age": 0, "deaths": 1.5, "sex": "F"},
        4: {"zone": "NA", "age": 5, "deaths": 20.0, "sex": "M"},
    }
    assert read(content).to_dict("index") == expected
    assert read(gzip.compress(content), "deaths.csv.gz").to_dict("index") == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "nothing on its first line"),
        (b"zone;age;deaths\na;0;1\n", "lacks the columns zone, age, deaths.*commas"),
        (b"zone,age,age,deaths\na,0,0,1\n", "two columns called age"),
        (HEADER + b"a,F,0,1,234\n", "4 fields in line 2, saw 5"),
        (HEADER + b'a,F,0,"1,234"\n', "line 2: deaths is '1,234'"),
        (HEADER + b"a,F,0,1\n\nb,F,0,-3\n", "line 4: deaths is '-3'. It cannot be below 0"),
        (HEADER + b"a,F,0,nan\n", "plain number"),
        (HEADER + b"a,F,0,inf\n", "cannot be above"),
        (HEADER + b"a,F,0,12\x0034\n", "not UTF-8"),
        (HEADER + b"a,F,85+,1\n", r"age is '85\+'"),
        (HEADER + b"a,F,0.5,1\n", "first age in the group"),
        (HEADER + b"a,Total,0,1\n", "sex is 'Total'"),
        (HEADER + b",F,0,1\n", "zone is blank"),
        (HEADER + b"a,F,0,1\nb,F,0,1\na,f,0,2\n", "lines 2 and 4: both are for zone a, sex F, age 0"),
        (HEADER + "Môn,F,0,1\n".encode("cp1252"), "not UTF-8"),
        (HEADER.decode().encode("utf-16-le"), "not UTF-8"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("content", [HEADER, gzip.compress(HEADER * 50)[:-12]], ids=["plain", "cut short"])
def test_refuses_a_broken_archive(read, content):
    with pytest.raises(InputError, match="cannot be read"):
        read(content, "deaths.csv.gz")
