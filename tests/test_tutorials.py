"""Run every command and snippet of the tutorials, in order, as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parent.parent / "docs"
PAGES = [*sorted(DOCS.glob("tutorials/*.md")), DOCS / "api.md"]
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def as_python(language, code):
    if language == "sh":
        return f"__import__('subprocess').run(['bash', '-euc', {code!r}], check=True)"
    if language == "toml":
        named = re.match(r"# file: (\S+)", code)
        return f"__import__('pathlib').Path({named[1]!r}).write_text({code!r})" if named else ""
    return code


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_page_runs(page, tmp_path):
    script = "\n".join(as_python(*block) for block in BLOCK.findall(page.read_text("utf-8")))
    assert "nlossim" in script
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "page", [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))], ids=lambda page: page.stem
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
