"""Run a benchmark: python scripts/benchmarks NAME [options]

Each other file of this folder is one, and the first line of its docstring describes it.
"""

import ast
import runpy
import sys
from pathlib import Path

BENCHMARKS = {
    path.stem.replace("_", "-"): path for path in sorted(Path(__file__).parent.glob("[!_]*.py"))
}


def listing() -> str:
    """The benchmarks' names and purposes, read without importing them, which is slow."""
    lines = ["usage: python scripts/benchmarks NAME [options]", ""]
    for name, path in BENCHMARKS.items():
        about = ast.get_docstring(ast.parse(path.read_bytes())) or ""
        lines.append(f"  {name:<14}" + about.partition("\n")[0])
    return "\n".join([*lines, "", "NAME --help gives a benchmark's options."])


if __name__ == "__main__":
    name = sys.argv.pop(1) if sys.argv[1:] else "--help"
    if name in ("-h", "--help"):
        print(listing())
    elif name in BENCHMARKS:
        # As the main module, which is where a benchmark's worker processes look for its functions.
        runpy.run_module(BENCHMARKS[name].stem, run_name="__main__", alter_sys=True)
    else:
        sys.exit(f"There is no benchmark called {name!r}.\n\n{listing()}")
