"""The examples in the README and the manual run, and print what they are shown to print."""

import re
import shlex

import pytest
from support.pages import PAGES, ROOT, blocks

from ivframe.cli import main


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert capsys.readouterr().out == "".join(blocks(page, "text"))


def test_command_line_examples(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    shell = "".join(block for page in PAGES for block in blocks(page, "sh"))
    commands = re.findall(r"(?:^|bin/)ivframe (.*)", shell, re.MULTILINE)
    assert len(commands) > 1
    for command in commands:
        assert main(shlex.split(command)) == 0, command
        assert "Intercept" in capsys.readouterr().out


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\(docs/([^)#]+)\)", PAGES[0].read_text())
    assert {page.name for page in PAGES[1:]} - set(linked) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        if not anchor:
            assert (page.parent / file).exists(), file
            continue
        headings = re.findall(r"^#+ (.*)", (page.parent / (file or page.name)).read_text(), re.M)
        assert anchor in [h.lower().replace(" ", "-") for h in headings], anchor
