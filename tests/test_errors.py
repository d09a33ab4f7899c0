import errno
import os

import pytest

import jaxvol
from jaxvol import cli
from jaxvol.errors import InputError
from jaxvol.files import write_text
from jaxvol.market import options  # noqa: F401  (which names the keywords)


def test_python_is_told_of_keywords():
    flags = (
        "--max-days is '--rate'. Give --date-order dmy, --columns 'bid=Geld', --american or --spot and --out."
    )
    assert str(InputError(flags)) == (
        "max_days is '--rate'. Give date_order='dmy', columns='bid=Geld', american=True or spot= and --out."
    )


def test_the_command_line_is_told_of_flags(root, capsys):
    path = root / "data" / "sample_chain.csv"
    assert cli.invoke(["chain", str(path), "--max-days", "1"]) == 2
    assert "Raise --max-days." in capsys.readouterr().err
    with pytest.raises(InputError, match="Raise max_days="):
        jaxvol.read_chain(path, max_days=1)


def test_a_full_disk_is_not_bad_input(root, tmp_path, monkeypatch, capsys):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(InputError):
        write_text(tmp_path / "absent" / "file", "")
    (out := tmp_path / "tidy.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert cli.invoke(["chain", str(root / "data" / "sample_chain.csv"), "--out", str(out)]) == 1
    assert "tidy.csv: No space left on device. Free some" in capsys.readouterr().err
    assert out.read_text() == "earlier" and list(tmp_path.iterdir()) == [out]
