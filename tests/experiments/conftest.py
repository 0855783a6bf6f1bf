import sys

import pytest

from adabatch.run import _main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command in this process, which spares each case its imports."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "")
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, fails=False):
        folder = "hydra.sweep.dir" if "-m" in line.split() or "experiment" in line else "hydra.run.dir"
        monkeypatch.setattr(sys, "argv", ["run", *line.split(), "progress=false", f"{folder}=out"])
        if fails:
            with pytest.raises(SystemExit, match="1"):
                _main()
        else:
            _main()
        return capsys.readouterr()

    return run
