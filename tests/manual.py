"""Run a page of the manual. `python -m tests.manual PAGE...` also rewrites its shown output and its pictures.

Every Python block is run, and every line of a shell block that starts with `tsm`. A text block that directly follows
one holds its output. A picture in `docs/images` is the file of that name that the page's code saved.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from click.testing import CliRunner

from tests.support import ROOT
from tsm_jax.cli.main import main

_BLOCK = re.compile(r"(```(python|sh)\n((?:(?!```).)*)```)(\n\n```text\n(?:(?!```).)*```)?", re.DOTALL)


def _output(language, code, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^tsm (.*)", code.replace("\\\n", ""), re.MULTILINE) if language == "sh" else ():
            result = CliRunner().invoke(main, shlex.split(line, comments=True), catch_exceptions=False)
            assert result.exit_code == 0, result.output
            print(result.stdout, end="")
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def run(page, folder):
    """The page with today's output."""
    names = {}

    def refreshed(block):
        output = _output(block[2], block[3], names)
        return f"{block[1]}\n\n```text\n{output}```" if block[4] else block[1]

    for name in ("docs", "configs"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("_build"))
    text = page.read_text(encoding="utf-8")
    with contextlib.chdir(folder):
        return _BLOCK.sub(refreshed, text)


if __name__ == "__main__":
    for page in (Path(name).resolve() for name in sys.argv[1:]):
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(text := run(page, Path(folder)), encoding="utf-8")
            for picture in (each for each in Path(folder).glob("*.png") if f"images/{each.name})" in text):
                shutil.copy(picture, ROOT / "docs" / "images")
