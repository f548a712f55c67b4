"""Whether a table's ages are those at the event, or at the end of the year."""

import pytest

from migcore import InputError, io

ONS = "OutLA,InLA,Age,Sex,Moves\nA,B,18,M,5.1\nB,A,19,F,7.7\n"
PLAIN = "origin,destination,age,flow\nA,B,18,5\nB,A,19,7\n"


def test_the_ons_detailed_estimates_are_by_age_at_the_end(read):
    assert read(ONS).age_at == "end"
    assert read(ONS, age_at="event").age_at == "event"
    assert "age_at" not in read(PLAIN).attrs


@pytest.mark.parametrize("name", ["out.csv", "out.h5", "out.omx"])
def test_it_survives_being_rewritten(read, tmp_path, name):
    flows = read(ONS)
    io.convert(tmp_path / "table.csv", tmp_path / name)
    assert io.read_flows(tmp_path / name).age_at == "end"
    io.write_flows(flows, tmp_path / name)
    assert io.read_flows(tmp_path / name).age_at == "end"


def test_a_column_must_say_one_thing(read):
    with pytest.raises(InputError, match="has age_at 'end', 'event'"):
        read("origin,destination,age,flow,age_at\nA,B,18,5,end\nB,A,19,7,event\n")


def test_bad_options(read):
    with pytest.raises(InputError, match="age_at is 'start'"):
        read(PLAIN, age_at="start")
    with pytest.raises(InputError, match="does not count births, deaths or migrants"):
        read("zone,age,population\nA,0,5\n", io.read_population, age_at="end")
