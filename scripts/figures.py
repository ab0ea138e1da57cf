"""Draw the manual's figures anew, by running the pages that show them.

python scripts/figures.py

The picture of the report needs Chromium on the PATH. `scripts/demo` draws saving.png.
"""

import os
import re
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run_page(page: Path) -> dict:
    """Run a page's Python in order, in the working directory, and return its variables."""
    namespace = {"__name__": "example"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), namespace)
    return namespace


def photograph(report: Path) -> None:
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--hide-scrollbars"]
    flags += ["--disable-component-update", f"--user-data-dir={report.parent / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium refuses to start as root otherwise.
    flags += ["--window-size=1000,936", f"--screenshot={report.with_suffix('.png')}"]
    subprocess.run(["chromium", *flags, report.as_uri()], check=True, capture_output=True)


if __name__ == "__main__":
    if not shutil.which("chromium"):
        raise SystemExit("The picture of the report needs `chromium` on the PATH.")
    for page in sorted(DOCS.glob("*.md")):
        if not any("savefig" in block for block in blocks(page, "python")):
            continue
        with TemporaryDirectory() as scratch, chdir(scratch):
            run_page(page)
            for name in re.findall(r"\]\(figures/(\w+\.png)\)", page.read_text(encoding="utf-8")):
                if name == "report.png":
                    photograph(Path("report.html").resolve())
                picture = Image.open(name).convert("RGB")
                picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(DOCS / "figures" / name)
                print(f"{page.name}: {name}")
