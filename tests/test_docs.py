"""The manual and the deployment files against the product."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml

from observatory.cli.main import app
from observatory.config.file import Config, read_config
from skymodel.files.toml import parse_toml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def check_arguments(arguments):
    """Raises if the command line would refuse them."""
    command = typer.main.get_command(app)
    while hasattr(command, "commands"):
        command, arguments = command.commands[arguments[0]], arguments[1:]
    command.make_context("ravenwatch", list(arguments))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_have_options_that_exist_and_links_lead_somewhere(page):
    text = page.read_text()
    for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        for command in re.findall(r"(?m)(?:^|&& )ravenwatch ([^&>#\n]*)", block):
            check_arguments(shlex.split(command))
    prose = re.sub(r"(?ms)^```.*?^```", "", text)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings], (path, anchor)


def test_the_example_configuration_names_every_table():
    written = parse_toml((ROOT / "observatory" / "config" / "observatory.toml").read_text(), "example")
    manual = (ROOT / "docs" / "configuration.md").read_text()
    assert set(written) == set(Config.model_fields) == set(re.findall(r"`\[(\w+)\]`", manual))


def test_compose_asks_only_for_commands_and_secrets_that_exist(tmp_path):
    compose = yaml.safe_load((ROOT / "deploy" / "compose.yaml").read_text())
    subprocess.run([shutil.copy(ROOT / "deploy" / "make-secrets", tmp_path), "hub"], check=True)
    assert all((tmp_path / secret["file"]).is_file() for secret in compose["secrets"].values())
    for role, service in compose["services"].items():
        assert {own["source"] if isinstance(own, dict) else own for own in service["secrets"]} <= set(
            compose["secrets"]
        )
        if "build" in service:
            check_arguments(service["command"])
            assert read_config(ROOT / "deploy" / "hub.toml", role=role).network.role == role


def test_systemd_finds_no_fault_with_the_units(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze")
    for unit in ROOT.glob("deploy/systemd/*"):
        text = unit.read_text().replace("/opt/ravenwatch/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name.replace("@", "@1")).write_text(text)
        for command in re.findall(r"ExecStart=\S+ (.*)", text):
            check_arguments(command.split())
    checked = subprocess.run(["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert (checked.returncode, [line for line in checked.stderr.splitlines() if "ravenwatch" in line]) == (0, [])
