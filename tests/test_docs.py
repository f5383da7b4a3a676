"""The Python in the README, the manual and examples/ runs, and the commands that they show are valid."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import typer

import dtprob
from dtprob.cli.main import app
from dtprob.scenes import stills

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.usefixtures("small_mixtures")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


# These run for longer than they compile.
HEAVY = (
    "README",
    "tutorial-programmer",
    "tutorial-researcher",
    "cluster_clips",
    "endless_video",
    "posterior_predictive",
    "irregular_frames",
    "photon_counts",
    "flame_in_wind",
)


def each(files):
    return [
        pytest.param(file, id=file.name, marks=[pytest.mark.optimised] * (file.stem in HEAVY))
        for file in files
    ]


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S))


@pytest.fixture
def media(flame, face, stitched, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dtprob.write_video("fire.mp4", flame)
    dtprob.write_video("face.mp4", face[0])
    dtprob.write_landmarks("few.csv", np.where(np.arange(100)[:, None, None] % 9, np.nan, face[1]))
    dtprob.write_image("wall.png", stills.wall()[:24, :24])
    dtprob.write_image("moss.png", stills.moss()[:24, :24])
    dtprob.write_sound("rain.wav", stills.crackle(0.5), 8000)
    np.save("holes.npy", np.arange(60) == 30)


@pytest.mark.parametrize("page", each(page for page in PAGES if blocks(page, "python")))
def test_pages(page, media):
    exec(blocks(page, "python"), {})


def test_the_commands_parse_and_the_links_lead_somewhere():
    commands, count = typer.main.get_command(app).commands, 0
    for page in PAGES:
        for line in re.findall(r"^dtprob (.*)", blocks(page, "sh"), re.M):
            name, *words = shlex.split(line.partition("|")[0], comments=True)
            commands[name].make_context(name, words)
            count += 1
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
    assert count > 10


def test_the_references_are_whole():
    api, manual = ((ROOT / "docs" / name).read_text() for name in ("api.md", "command-line.md"))
    names = [*dtprob.__all__, *dtprob.distributions.__all__, *dtprob.inference.__all__]
    assert [name for name in names if f"`{name}`" not in api] == []
    commands = typer.main.get_command(app).commands.values()
    flags = {option.opts[0] for command in commands for option in command.params if option.opts[0][0] == "-"}
    assert [flag for flag in flags - {"--output", "--blend"} if flag not in manual] == []


@pytest.mark.parametrize("script", each(sorted(ROOT.glob("examples/*.py"))))
def test_examples(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed.split()


def test_help_lists_each_flag_once_and_ends_with_a_valid_example(cli):
    for name, command in typer.main.get_command(app).commands.items():
        text = cli(name, "--help").out
        for option in command.params:
            if option.opts[0].startswith("--"):
                assert len(re.findall(rf"^  (-o, )?{option.opts[0]}\b(?!-)", text, re.M)) == 1, option.opts
        program, named, *words = shlex.split(text.splitlines()[-1])
        assert (program, named) == ("dtprob", name)
        command.make_context(name, words)
    assert re.search(r"For --model multiscale:\n  --tile", cli("synth", "--help").out)


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/papers/*[0-9].py")), ids=lambda script: script.stem
)
def test_papers(script, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [script.name, "--quick", "-o", str(tmp_path / "figure.png")])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert "as published" in printed
    assert "nan" not in printed.split()
    assert dtprob.read_image(tmp_path / "figure.png").std() > 30


def test_the_commands_of_the_editors_tutorial_run(media, cli):
    page = ROOT / "docs/tutorial-editor.md"
    exec(blocks(page, "python"), {})
    for line in blocks(page, "sh").splitlines():
        if "|" not in line:  # tests/test_pipes.py has the streams
            cli(*shlex.split(line)[1:])
    moving = dtprob.read_video("cinemagraph.gif").frames.std(0)
    assert moving[:, :24].mean() > 3 * moving[:, 26:].mean()
