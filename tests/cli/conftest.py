import json
import sys

import pytest

from jaxcens.cli import main


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["jaxcens", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert (stop.value.code or 0) == status, err
        if "--json" in arguments and out:
            return json.loads(out, parse_constant=pytest.fail)
        return err if status else out

    return command
