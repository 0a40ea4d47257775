import pytest

from benchmarks import device


def test_every_part_prints_its_measurements(capsys):
    device.main(["--rows", "60", "--step-rows", "30", "--pool", "50"])
    _, *tables = capsys.readouterr().out.strip().split("\n\n")
    fits, step, pool = ([line.split(" | ") for line in t.splitlines()[2:]] for t in tables)
    assert [row[1] for row in fits] == list(device.FITS)
    assert all(float(row[-1].strip("| ")) < 24 for row in fits)  # The outcome's sd is about 48.
    assert (step[0][0], pool[0][:3]) == ("| 30", ["| 50", "30", "cpu"])


def test_a_missing_device_is_named(capsys):
    with pytest.raises(SystemExit):
        device.main(["--device", "cuda:99"])
    assert "cuda:99" in capsys.readouterr().err
