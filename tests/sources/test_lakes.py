"""Delta and Iceberg tables are read through their logs."""

import json
import re
import shutil
import sys
from pathlib import Path

import deltalake
import polars as pl
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from support.helpers import MODEL, assert_close, assert_same_fit

import ivframe as iv
from ivframe.cli import main


class Delta:
    library, extra = "deltalake", "delta"

    def __init__(self, folder):
        self.path = folder / "sales" / "t"

    def overwrite(self, frame):
        options = {"partition_by": ["kind"]}
        frame.write_delta(self.path, mode="overwrite", delta_write_options=options)

    def delete(self, condition):
        deltalake.DeltaTable(self.path).delete(condition)

    def read(self):
        return pl.read_delta(str(self.path))

    def close(self):
        pass


class Iceberg:
    library, extra = "pyiceberg.table", "iceberg"

    def __init__(self, folder):
        self.path, self.table = folder / "sales" / "t", None
        self.catalog = SqlCatalog("tests", uri="sqlite:///:memory:", warehouse=f"file://{folder}")
        self.catalog.create_namespace("sales")

    def overwrite(self, frame):
        if self.table is None:
            self.table = self.catalog.create_table("sales.t", frame.to_arrow().schema)
            self.table.append(frame.to_arrow())
        else:
            self.table.overwrite(frame.to_arrow())

    def delete(self, condition):
        self.table.delete(condition)

    def read(self):
        return pl.scan_iceberg(self.table).collect()

    def close(self):
        self.catalog.close()

    @property
    def metadata(self):
        return Path(self.table.metadata_location.removeprefix("file://"))


@pytest.fixture(scope="module")
def rows(data):
    return data.select("y", "x1", "x2", "d", "z1", "z2", "z3", "kind")


def overwritten(kind, folder, rows):
    lake = kind(folder)
    lake.overwrite(rows.with_columns(pl.col("y") * 100))
    lake.overwrite(rows)
    yield lake
    lake.close()


@pytest.fixture(params=[Delta, Iceberg])
def lake(request, tmp_path, rows):
    yield from overwritten(request.param, tmp_path, rows)


@pytest.fixture
def iceberg(tmp_path, rows):
    yield from overwritten(Iceberg, tmp_path, rows)


def test_overwritten_and_deleted_rows_are_not_counted(lake, rows, either_size):
    lake.delete("x1 > 1")
    model, options = "y ~ x1 + kind + [d ~ z1 + z2]", {"where": "kind != 'b'", "vcov": "robust"}
    fit = iv.tsls(lake.path, model, **options)
    assert_same_fit(fit, iv.tsls(rows.filter(pl.col("x1") <= 1), model, **options))
    assert fit.predict().equals(fit.predict(lake.read()))


def test_a_fit_keeps_reading_its_snapshot(lake, rows, streamed):
    fit, expected = iv.tsls(lake.path, MODEL), iv.tsls(rows, MODEL)
    lake.overwrite(rows.head(50))
    assert_close(fit.predict().sort().to_numpy(), expected.predict().sort().to_numpy())
    tests = [each.diagnostics().tidy()["statistic"].to_numpy() for each in (fit, expected)]
    assert_close(*tests, rtol=1e-8)
    assert iv.tsls(lake.path, MODEL).glance()["nobs"][0] == 50


@pytest.mark.parametrize("kind", [Delta, Iceberg])
@pytest.mark.parametrize("folder", ["a=3", "with space"])
def test_the_folders_above_a_table_do_not_matter(tmp_path, rows, kind, folder):
    for lake in overwritten(kind, tmp_path / folder, rows):
        assert_same_fit(iv.ols(lake.path, "y ~ kind"), iv.ols(rows, "y ~ kind"))


def test_without_the_extra_no_file_is_read(lake, monkeypatch):
    monkeypatch.setitem(sys.modules, lake.library, None)
    with pytest.raises(ImportError, match=re.escape(f"'ivframe[{lake.extra}]'")):
        iv.tsls(lake.path, MODEL)


def test_a_tables_files_are_not_read_in_silence_without_its_log(lake):
    files = [file for file in lake.path.rglob("*.parquet") if "_delta_log" not in file.parts]
    way_out = re.escape(f"Give {str(lake.path)!r} itself")
    for source in (f"{lake.path}/**/*.parquet", files, lake.path.parent, files[0].parent):
        with pytest.warns(iv.IvframeWarning, match=f"without its log.* {way_out}"):
            iv.tsls(source, MODEL)
    iv.tsls(files[0], MODEL)
    with pytest.raises(iv.DataError, match="cannot be one of several paths"):
        iv.tsls([files[0], lake.path], MODEL)


def test_the_command_line_reads_the_log(lake, rows, capsys):
    assert not main(["tsls", str(lake.path), MODEL])
    printed = " ".join(capsys.readouterr().out.split())
    assert f"{iv.tsls(rows, MODEL).coef['d']:.4f}"[:-1] in printed
    assert "at version 1" in printed or "newest metadata file" in printed


@pytest.mark.parametrize("lost", ["*.parquet", "*.json", "*-m0.avro"])
def test_a_damaged_table_is_a_data_error(lake, lost):
    files = list(lake.path.rglob(lost)) or list(lake.path.rglob("*0.json"))
    for file in files:
        file.write_text("damaged")
    with pytest.raises(iv.DataError, match="could not be read"):
        iv.tsls(lake.path, MODEL)


def test_one_file_that_is_cut_short_is_not_passed_over(tmp_path, rows):
    for part in rows.iter_slices(90):
        part.write_delta(tmp_path, mode="append")
    Path(deltalake.DeltaTable(tmp_path).file_uris()[-1]).write_text("PAR1")
    for source in (tmp_path, pl.scan_delta(str(tmp_path))):
        with pytest.raises(iv.DataError, match="could not be read"):
            iv.tsls(source, MODEL)


def test_a_moved_delta_table_is_read(tmp_path, rows, monkeypatch):
    for lake in overwritten(Delta, tmp_path, rows):
        shutil.move(lake.path, tmp_path / "moved")
    monkeypatch.chdir(tmp_path)
    assert_same_fit(iv.tsls("moved", MODEL), iv.tsls(rows, MODEL))


def test_a_moved_iceberg_table_says_where_it_belongs(iceberg, rows, tmp_path):
    shutil.move(iceberg.path, tmp_path / "moved")
    with pytest.raises(iv.DataError, match=r"was written at .*sales/t'.* Move or link"):
        iv.tsls(tmp_path / "moved", MODEL)
    iceberg.path.symlink_to(tmp_path / "moved")
    assert_same_fit(iv.tsls(tmp_path / "moved", MODEL), iv.tsls(rows, MODEL))


def test_the_metadata_file_that_is_read_is_named(iceberg):
    assert iceberg.metadata.name in "".join(str(iv.tsls(iceberg.path, MODEL)).split())


@pytest.mark.parametrize("hint", ["2\n", "{name}", "{stem}"])
def test_a_version_hint_is_followed(iceberg, rows, hint):
    name = iceberg.metadata.name
    text = hint.format(name=name, stem=name.removesuffix(".metadata.json"))
    (iceberg.path / "metadata/version-hint.text").write_text(text)
    assert_same_fit(iv.tsls(iceberg.path, MODEL), iv.tsls(rows, MODEL))
    iceberg.overwrite(rows.head(50))
    with pytest.warns(iv.IvframeWarning, match=f"{iceberg.metadata.name}' is later"):
        assert_same_fit(iv.tsls(iceberg.path, MODEL), iv.tsls(rows, MODEL))
    assert_same_fit(iv.tsls(iceberg.metadata, MODEL), iv.tsls(rows.head(50), MODEL))


def test_versions_are_ordered_as_numbers(iceberg, rows):
    for file, version in zip(sorted(iceberg.path.rglob("*.json")), (8, 9, 10), strict=True):
        file.rename(file.with_name(f"v{version}.metadata.json"))
    assert_same_fit(iv.tsls(iceberg.path, MODEL), iv.tsls(rows, MODEL))


def test_a_table_made_anew_in_the_same_folder_is_the_one_read(iceberg, rows):
    iceberg.catalog.drop_table("sales.t")
    iceberg.table = None
    iceberg.overwrite(rows.head(50))
    with pytest.warns(iv.IvframeWarning, match="only its catalog knows"):
        assert_same_fit(iv.tsls(iceberg.path, MODEL), iv.tsls(rows.head(50), MODEL))


def test_a_renamed_column_keeps_its_values(iceberg, rows):
    with iceberg.table.update_schema() as update:
        update.rename_column("y", "outcome")
    expected = iv.ols(rows.rename({"y": "outcome"}), "outcome ~ x1")
    assert_same_fit(iv.ols(iceberg.path, "outcome ~ x1"), expected)


def test_equality_deletes_are_refused(iceberg):
    metadata = json.loads(iceberg.metadata.read_text())
    metadata["snapshots"][-1]["summary"]["total-equality-deletes"] = "3"
    iceberg.metadata.write_text(json.dumps(metadata))
    with pytest.raises(iv.DataError, match="has equality deletes"):
        iv.tsls(iceberg.path, MODEL)


def test_a_delta_table_that_needs_another_reader_is_refused(tmp_path, rows):
    rows.write_delta(tmp_path)
    protocol = {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}
    (tmp_path / f"_delta_log/{1:020}.json").write_text(json.dumps(protocol))
    with pytest.raises(iv.DataError, match="column mapping"):
        iv.tsls(tmp_path, MODEL)


def test_a_hudi_table_is_refused_and_its_files_are_warned_of(tmp_path, rows):
    (tmp_path / ".hoodie").mkdir()
    rows.write_parquet(tmp_path / "0.parquet")
    with pytest.raises(iv.DataError, match="a Hudi table"):
        iv.tsls(tmp_path, MODEL)
    with pytest.warns(iv.IvframeWarning, match="Files of the Hudi table"):
        iv.tsls(f"{tmp_path}/*.parquet", MODEL)
