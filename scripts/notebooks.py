"""Run the notebooks, and store their outputs in them.

python scripts/notebooks.py [NAME ...]
"""

import argparse
import base64
import io
import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = {path.stem: path for path in sorted((ROOT / "notebooks").glob("*.ipynb"))}


def execute(path: Path, scratch: Path, **variables: str) -> NotebookNode:
    """Run a notebook beside a copy of the examples, so that it writes nothing into the project."""
    shutil.copytree(ROOT / "examples", scratch / "examples")
    (scratch / "notebooks").mkdir()
    variables |= {
        "IPYTHONDIR": str(scratch),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
        "OMP_NUM_THREADS": "1",
        "PYTHONWARNINGS": "ignore:`torch.jit.script` is deprecated",  # From GPyTorch's import.
    }
    client = NotebookClient(
        nbformat.read(path, as_version=4),
        timeout=1200,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": scratch / "notebooks"}},
    )
    return client.execute(env=os.environ | variables)


def outputs(notebook: NotebookNode) -> list[NotebookNode]:
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def faults(notebook: NotebookNode, folders: list[Path | str]) -> list[str]:
    """The printed warnings, and the outputs that name one of the folders."""
    found = []
    for output in outputs(notebook):
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        text = "".join([output.get("text", ""), *texts])
        if output.get("name") == "stderr" or any(str(folder) in text for folder in folders):
            found.append(text)
    return found


def with_palette(png: str) -> str:
    """The picture in 256 colours, which is a third of the size."""
    image, file = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def refresh(path: Path) -> None:
    with TemporaryDirectory() as scratch:
        notebook = execute(path, Path(scratch), SMOKE_TEST="")
    if found := faults(notebook, [scratch, ROOT, sys.prefix, Path.home()]):
        sys.exit(f"{path.name} is unchanged, as it prints a warning or a local path:\n{found[0]}")
    for output in outputs(notebook):
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = with_palette(output.data["image/png"])
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(NOTEBOOKS)}")
    names = parser.parse_args().names or NOTEBOOKS
    if unknown := [name for name in names if name not in NOTEBOOKS]:
        parser.error(f"there is no notebook called {unknown[0]!r}")
    for name in names:
        refresh(NOTEBOOKS[name])
