"""Lobatto as it is installed, away from the checkout.

Nothing is downloaded: each new environment borrows its dependencies from the running one.
"""

import os
import shutil
import site
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def run(*line, cwd):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("GIT_", "PYTHONPATH"))}
    ran = subprocess.run(line, cwd=cwd, env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    return ran.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "src", folder / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source):
    """Built by way of the source distribution, so that a file missing from either shows."""
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    return next((source / "dist").glob("*.whl"))


def installed(requirement, folder):
    """The folder of scripts of a new environment with ``requirement`` in it."""
    home = folder / "environment"
    run(sys.executable, "-m", "venv", "--without-pip", home, cwd=folder)
    scheme, places = "nt" if os.name == "nt" else "posix_prefix", {"base": home, "platbase": home}
    paths = sysconfig.get_paths(scheme, places)
    # A .pth file does not follow the .pth files of the folders it adds, such as an editable one's.
    Path(paths["purelib"], "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    scripts = Path(paths["scripts"])
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"
    pip = scripts / "python", "-m", "pip", "install", "--ignore-installed", "--no-compile"
    run(*pip, *offline, requirement, cwd=folder)
    place = run(scripts / "python", "-c", "import lobatto; print(lobatto.__file__)", cwd=folder)
    assert Path(place.strip()).is_relative_to(home)
    return scripts


def require_demo(scripts, folder):
    assert "gamma1" in run(scripts / "lobatto", "demo", cwd=folder)
    assert (folder / "lobatto-demo" / "fit.png").stat().st_size > 10_000


def test_the_wheel_has_the_whole_package_and_nothing_beside_it(source, wheel):
    names = zipfile.ZipFile(wheel).namelist()
    files = [each for each in (source / "src").rglob("*") if each.is_file()]
    expected = {each.relative_to(source / "src").as_posix() for each in files}
    assert {name for name in names if ".dist-info/" not in name} == expected
    assert {name.partition("/")[0] for name in expected} == {"lobatto"}
    assert "lobatto/py.typed" in names
    assert any(name.endswith("/LICENSE") for name in names)


def test_from_the_wheel_the_demo_runs_and_control_is_still_python_control(wheel, tmp_path):
    scripts = installed(wheel, tmp_path)
    require_demo(scripts, tmp_path)
    code = "import lobatto.control, control; print(control.tf([2], [1, 4]).dcgain())"
    assert float(run(scripts / "python", "-c", code, cwd=tmp_path)) == 0.5


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_from_a_git_url_the_demo_runs(source, tmp_path):
    author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    run("git", *author, "-c", "commit.gpgsign=false", "commit", "-m", "test", cwd=source)
    require_demo(installed(f"git+{source.as_uri()}", tmp_path), tmp_path)
