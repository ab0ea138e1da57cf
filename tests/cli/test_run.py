import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

from mufasa_torch.cli import app


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_packaged_study_runs_and_resumes(tmp_path):
    command = ["run", "sasena_bo", "--methods", "mf-lvgp-hf,sfgp", "--replicates", "2"]
    result = CliRunner().invoke(app, command)
    assert result.exit_code == 0, result.output
    assert "cost to optimum" in result.stdout
    assert "4/4 replicates" in result.stderr
    out = tmp_path / "results" / "sasena_bo"
    history = pd.read_csv(out / "history.csv")
    assert " ".join(history) == "method replicate iteration source cost best rrmse x response"
    figures = {path.stem for path in out.glob("*.png")}
    assert figures == {"convergence", "spread", "final", "allocation", "latent"}

    again = CliRunner().invoke(app, [*command, "--no-figures"])
    assert "Keeping 4 of 4" in again.output
    pd.testing.assert_frame_equal(pd.read_csv(out / "history.csv"), history)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sasena", "unknown config 'sasena'; choose from borehole_bo"),
        ("sasena_bo --methods mufasa-x", "'mufasa-x'; choose from mufasa, sfgp"),
        ("sasena_bo --replicates 0", "replicates: should be greater than 0"),
        ("sasena_bo --batch-size 0", "batch_size must be positive"),
        ("sasena_bo --device gpu", "unknown device 'gpu'; choose from cpu, cuda"),
        ("sasena_bo --device cuda:99", "no device 'cuda:99'"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(arguments, message, tmp_path):
    result = CliRunner().invoke(app, ["run", *arguments.split()])
    assert result.exit_code == 2
    [line] = result.stderr.splitlines()
    assert message in line
    assert not any(tmp_path.iterdir())


def test_help_and_config_errors_do_not_import_torch(tmp_path):
    (tmp_path / "typo.toml").write_text("problme = 'sasena'")
    script = """
import sys
from typer.testing import CliRunner
from mufasa_torch.cli import app
assert CliRunner().invoke(app, ["--help"]).exit_code == 0
assert "unknown key 'problme'" in CliRunner().invoke(app, ["run", "typo.toml"]).output
print([name for name in ("torch", "pandas") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
