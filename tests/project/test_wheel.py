"""The wheel, built from the sdist, works where there is nothing else but what it asks for.

So as to need no network, each environment borrows those packages from the one that runs the tests.
"""

import json
import subprocess
import sys
import tarfile
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import ivframe as iv

ROOT = Path(__file__).parents[2]
MODEL = "lw ~ s + expr + [iq ~ med + kww]"
WAGES = iv.datasets.load("griliches")
EXPECTED = iv.tsls(WAGES, MODEL, vcov="robust")
MACRO = """SELECT term, std_error FROM iv_tsls('wages.parquet', 'lw', exog := ['s', 'expr'],
    endog := ['iq'], instruments := ['med', 'kww'], vcov := 'robust')"""
PRELUDE = f"""
import json, duckdb, polars as pl, ivframe as iv
def fit(source, **options):
    return iv.tsls(source, {MODEL!r}, vcov="robust", **options)
def outcome(call):
    try:
        return call()
    except iv.IvframeError as error:
        return str(error)
"""
OF_THE_EXTRAS = """{
    "plot": outcome(lambda: fit("wages.parquet").plot().to_dict()["$schema"]),
    "stata": outcome(lambda: fit("wages.dta").se),
    "excel": outcome(lambda: fit("wages.xlsx").se),
}"""


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def build(target, project, folder):
    run(sys.executable, "-m", "hatchling", "build", "-t", target, "-d", folder, cwd=project)
    (made,) = folder.iterdir()
    return made


def needed(requirements, extras):
    """The installed distributions that these requirements lead to."""
    for wanted in map(Requirement, requirements or ()):
        if not wanted.marker or any(wanted.marker.evaluate({"extra": e}) for e in ["", *extras]):
            found = metadata.distribution(wanted.name)
            assert wanted.specifier.contains(found.version, prereleases=True), wanted
            yield found
            yield from needed(found.requires, wanted.extras)


class Environment:
    """A new virtual environment with the wheel, and the wages in each kind of file."""

    def __init__(self, wheel, extras, folder):
        venv.create(folder / "venv", symlinks=True)
        self.folder, self.python = folder, folder / "venv" / "bin" / "python"
        (packages,) = folder.glob("venv/lib/*/site-packages")
        with zipfile.ZipFile(wheel) as archive:
            info = next(p for p in zipfile.Path(archive).iterdir() if p.name.endswith("-info"))
            requirements = metadata.PathDistribution(info).requires
        for each in needed(requirements, extras):
            for name in {file.parts[0] for file in each.files} - {"..", "__pycache__"}:
                if not (packages / name).exists():
                    (packages / name).symlink_to(each.locate_file(name))
        pip = [sys.executable, "-I", "-m", "pip", "--isolated", "--python", self.python]
        run(*pip, "install", "--no-index", "--no-deps", "--no-compile", wheel, cwd=folder)
        WAGES.write_parquet(folder / "wages.parquet")
        WAGES.write_csv(folder / "wages.csv")
        WAGES.write_excel(folder / "wages.xlsx")
        WAGES.to_pandas().to_stata(folder / "wages.dta")

    def evaluate(self, expression, setup=""):
        code = f"{PRELUDE}{setup}\nprint(json.dumps({expression}))"
        return json.loads(run(self.python, "-I", "-W", "error", "-c", code, cwd=self.folder))

    def command(self, *arguments):
        script = self.python.with_name("ivframe")
        return run("env", "-u", "PYTHONPATH", script, *arguments, cwd=self.folder)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    unpacked = tmp_path_factory.mktemp("unpacked")
    with tarfile.open(build("sdist", ROOT, tmp_path_factory.mktemp("sdist"))) as archive:
        archive.extractall(unpacked, filter="data")
    return build("wheel", next(unpacked.iterdir()), tmp_path_factory.mktemp("wheel"))


def test_the_wheel(wheel, tmp_path):
    """One test, so that parallel workers do not each build it."""
    check_contents(wheel)
    bare = Environment(wheel, [], tmp_path / "bare")
    check_library(bare)
    check_command_line(bare)

    found = Environment(wheel, ["files", "plot"], tmp_path / "full").evaluate(OF_THE_EXTRAS)
    assert "vega-lite" in found["plot"]
    assert [found["stata"], found["excel"]] == [pytest.approx(EXPECTED.se)] * 2


def check_contents(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    package = {
        p.relative_to(ROOT).as_posix() for p in ROOT.glob("ivframe/**/*.*") if p.suffix != ".pyc"
    }
    queries = {f"ivframe/sql/{path.name}" for path in ROOT.glob("sql/*")}
    information = f"ivframe-{iv.__version__}.dist-info/"
    assert {name for name in names if not name.startswith(information)} == package | queries
    assert f"{information}licenses/LICENSE" in names


def check_library(bare):
    place, absent, errors, tests, for_spark, of_extras = bare.evaluate(
        f"""[
            iv.__file__,
            [name for name in ("pandas", "altair", "pyspark", "pytest") if not find_spec(name)],
            [
                pl.scan_parquet("wages.parquet").iv.tsls({MODEL!r}, vcov="robust").se,
                fit("wages.csv").se,
                fit(iv.datasets.load("griliches"), compute="sql").se,
                fit(con.sql("FROM 'wages.parquet'")).se,
                fit(iv.Moments.from_frame(con.sql(query))).se,
                dict(con.sql({MACRO!r}).fetchall()),
            ],
            str(fit("wages.parquet").diagnostics()),
            fit("wages.parquet").to_sql(dialect="spark"),
            {OF_THE_EXTRAS},
        ]""",
        setup="""
from importlib.util import find_spec
con = duckdb.connect()
iv.register_macros(con)
con.sql("FROM 'wages.parquet'").to_view("wages")
query = iv.moments_sql("wages", ["lw", "s", "expr", "iq", "med", "kww"], robust=True)""",
    )
    assert Path(place).is_relative_to(bare.folder)
    assert len(absent) == 4
    assert errors == [pytest.approx(EXPECTED.se)] * 6
    assert tests == str(EXPECTED.diagnostics())
    assert "`iq`" in for_spark
    for use, extra in {"plot": "plot", "stata": "files", "excel": "files"}.items():
        assert "pip install" in of_extras[use]
        assert f"ivframe[{extra}]" in of_extras[use]


def check_command_line(bare):
    assert bare.command("--version") == f"{iv.__version__}\n"
    assert bare.command("tsls", "wages.csv", MODEL, "--vcov", "robust") == f"{EXPECTED}\n"
    assert bare.command("sql") == (ROOT / "sql" / "ivframe.sql").read_text()
