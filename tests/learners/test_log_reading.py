import numpy as np
import pytest

from shieldgym.errors import InputError
from shieldgym.learners.logs import table
from shieldgym.learners.logs.reading import Reading
from shieldgym.learners.logs.source import Logs
from shieldgym.learners.logs.stretch import Stretch, hold_out
from tests.support.flight_logs import QUATERNION, attitude, cells, flight, text, vectors, write

LOG = flight(60)
HEADER, *ROWS = cells(LOG)
CLEAN = text([HEADER, *ROWS])
GERMAN = text([HEADER, *ROWS], ";").replace(".", ",")


def read(path, signals=("velocity", "attitude", "accelerometer"), period=0.1, **reading):
    return Logs(path, Reading(**{"hold_out": 0, **reading})).read(*signals, period=period)


def with_cells(*changes):
    """Return the log with some cells replaced, each given by its line and its column."""
    rows = cells(LOG)
    for line, name, cell in changes:
        rows[line - 1][HEADER.index(name)] = cell
    return rows


def assert_is_the_flight(split):
    (one,) = split.train
    np.testing.assert_allclose(one.time, LOG["t"] - LOG["t"][0], atol=2e-6)
    np.testing.assert_array_equal(one.values["velocity"], vectors(LOG, "v{}"))
    np.testing.assert_allclose(one.values["accelerometer"], vectors(LOG, "acc_{}"), atol=1e-12)
    np.testing.assert_allclose(one.values["attitude"], attitude(LOG).as_matrix(), atol=1e-12)


SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "big-endian UTF-16": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolons and decimal commas": GERMAN.encode(),
    "German Excel": ("sep=;\nFlug über 2,5 m;;;\n;;;\n" + GERMAN).encode("cp1252"),
    "tabs and decimal commas": GERMAN.replace(";", "\t").encode(),
    "quoted decimal commas": text(
        [[f'"{cell.replace(".", ",")}"' for cell in row] for row in (HEADER, *ROWS)]
    ).encode(),
    "aligned by spaces": text(
        [[f"{cell:>25}" for cell in row] for row in (HEADER, *ROWS)], ""
    ).encode(),
    "title lines": ('Flight 7, "hall B\ntime,12:30\nrate,50\n\n' + CLEAN).encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "case and spaces": text(
        [[f" {one.upper().replace('_', ' ')} " for one in HEADER], *ROWS]
    ).encode(),
    "units in the header": CLEAN.replace("t,", "Time [s],", 1).replace("vx", "vx (m/s)").encode(),
    "a row of units": text([HEADER, ["s", "m", "m", "m", "m/s"], *ROWS]).encode(),
    "a commented header": ("# " + CLEAN + "# the end\n").encode(),
    "a repeated header": text([HEADER, *ROWS[:9], HEADER, *ROWS[9:]]).encode(),
    "reordered columns": text([row[::-1] for row in (HEADER, *ROWS)]).encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_log_reads_the_same_however_it_was_saved(form, tmp_path):
    (tmp_path / "log.csv").write_bytes(SAVED[form])
    split = read(tmp_path / "log.csv")
    assert_is_the_flight(split)
    assert "60 of 60 rows used, none with gaps" in split.notes[-1]


def test_other_names_and_units_give_the_same_signals(tmp_path):
    angles = attitude(LOG).as_euler("xyz", degrees=True)
    log = {
        "clock": 1.7e12 + 1e3 * LOG["t"],
        **dict(zip("uvw", vectors(LOG, "v{}").T, strict=True)),
        **dict(zip(("phi", "theta", "psi"), angles.T, strict=True)),
        **dict(zip(("f1", "f2", "f3"), vectors(LOG, "acc_{}").T / 9.81, strict=True)),
    }
    names = {"velocity": ["U,V,W"], "attitude": ["phi", "theta", "psi"], "time": "Clock"}
    units = {"time_unit": "ms", "degrees": True, "accelerometer": ["f1", "f2", "f3"]}
    split = read(write(tmp_path / "log.csv", log), **names, **units)
    assert_is_the_flight(split)
    assert "accelerometer is in g" in split.notes[-1]


def test_dates_and_a_scalar_first_quaternion_are_understood(tmp_path):
    dates = np.datetime64("2026-03-01T23:59:59.5") + (1e6 * LOG["t"]).astype("m8[us]")
    path = write(tmp_path / "log.csv", {**LOG, "t": dates})
    assert_is_the_flight(read(path, attitude=["qw", "qx", "qy", "qz"]))


def test_every_row_is_accounted_for(tmp_path):
    gaps = [(3, "vx", ""), (5, "qw", "NaN"), (7, "t", "#DIV/0!"), (9, "acc_y", "n/a")]
    rows = with_cells(*gaps, (11, "px", ""), (13, "t", ROWS[10][0]), (15, "pz", "9"))
    (tmp_path / "log.csv").write_text(text(rows) + "battery low\n1.3,0.1,0.")
    split = read(tmp_path / "log.csv", where="pz < 5")
    assert (
        "54 of 61 rows used, 1 filtered out, 5 with gaps (lines 3, 5, 7, 9, 63), 1 with a repeated "
        "time stamp (line 13), 1 more of text alone (line 62). "
    ) in split.notes[-1]
    used = np.concatenate([one.values["velocity"] for one in split.train])
    np.testing.assert_array_equal(used, np.delete(vectors(LOG, "v{}"), [1, 3, 5, 7, 11, 13], 0))


def test_the_filter_compares_numbers_and_words(tmp_path):
    modes = np.where(np.arange(60) % 30 < 20, "Auto", "manual")
    path = write(tmp_path / "log.csv", {**LOG, "Flight Mode": modes})
    split = read(path, where="T >= 0,1 AND flight_mode == 'auto'")
    assert len(split.train) == 2
    np.testing.assert_array_equal(
        np.concatenate([one.values["velocity"] for one in split.train]),
        vectors(LOG, "v{}")[(LOG["t"] >= 0.1) & (modes == "Auto")],
    )
    with pytest.raises(InputError, match=r"(?s)60 filtered out.*holds: auto, manual"):
        read(path, where="flight mode == automatic")


def test_pauses_restarts_and_new_episodes_break_a_log(tmp_path):
    rows = np.arange(60)
    t = LOG["t"] + 3.0 * (rows >= 10) - 9.0 * (rows >= 25)
    split = read(write(tmp_path / "log.csv", {**LOG, "t": t, "episode": rows // 45}))
    assert [(len(one), one.opens_run) for one in split.train] == [
        (10, True),
        (15, False),
        (20, True),
        (15, True),
    ]
    assert "No step crosses its 3 pause(s)" in split.notes[-1]


def test_means_over_uneven_stamps_match_the_integrals():
    t = np.array([0.0, 0.1, 0.15, 0.4, 0.5])
    one, starts = Stretch(t, {}), np.array([0.0, 0.12, 0.3])
    np.testing.assert_allclose(one.mean(3 * t[:, None], starts, 0.2)[:, 0], 3 * (starts + 0.1))
    held = one.mean(np.array([[1.0], [2.0], [4.0], [8.0], [99.0]]), starts, 0.2, held=True)
    np.testing.assert_allclose(held[:, 0], [2.0, 3.7, 6.0])


@pytest.mark.parametrize(
    ("lengths", "held"), [([100], [25]), ([20] * 5, [20]), ([10, 80, 10], [15, 10])]
)
def test_the_last_rows_are_held_out_and_short_runs_stay_whole(lengths, held):
    parts = np.split(np.arange(100.0), np.cumsum(lengths)[:-1])
    train, test = hold_out([Stretch(part, {}) for part in parts], 0.25)
    assert [len(one) for one in test] == held
    np.testing.assert_array_equal(np.concatenate([one.time for one in train + test]), range(100))


def test_missing_columns_are_named_with_those_that_exist(tmp_path):
    log = {name.replace("vy", "V East"): rows for name, rows in LOG.items() if name != "t"}
    with pytest.raises(InputError) as refusal:
        read(write(tmp_path / "log.csv", log))
    for part in ("no column 't'. Pass --time", "no column 'vy'. Pass --velocity", ", ".join(log)):
        assert part in str(refusal.value)


SCALAR_FIRST = {f"q{k}": LOG[name][:10] for k, name in enumerate(np.roll(QUATERNION, 1))}
REFUSED = [
    ([], {}, "has no header"),
    (ROWS, {}, "has no header"),
    ([HEADER], {}, "0 of 0 rows used"),
    (with_cells((4, "vx", "1.5 m/s")), {}, "line 4, has '1.5 m/s' in column 'vx'"),
    (with_cells((4, "vx", '"1,500"')), {}, "either mark may group thousands"),
    (with_cells((4, "vx", "1,5")), {}, "line 4, has 15 cells under a header of 14"),
    (with_cells((4, "vx", '"1')), {}, "line 4, is not CSV"),
    (with_cells((4, "qw", "5")), {}, "line 4, has a quaternion of length"),
    (with_cells((1, "px", "vx")), {}, "'vx' names columns 2"),
    ([HEADER, *ROWS, HEADER[::-1], *ROWS], {}, "line 62, is a second header"),
    ([HEADER, *ROWS[::-1]], {}, "Sort it by time"),
    ({**LOG, "t": 1e3 * LOG["t"]}, {}, "Pass --time-unit"),
    ({**LOG, "acc_z": LOG["acc_z"] - 9.81}, {}, "gravity neither in g nor"),
    ({**LOG, "yaw": 90 + LOG["t"]}, {"attitude": ["yaw"]}, "Pass --degrees"),
    ({k: v[:10] for k, v in LOG.items()} | SCALAR_FIRST, {"attitude": [*SCALAR_FIRST]}, "scalar"),
    (LOG, {"where": "height > 1"}, "no column 'height'.\nIts columns are: t, px"),
    (LOG, {"where": "pz > 1 or pz < 0"}, "Cannot read the filter"),
    (LOG, {"where": "print(1)"}, "Cannot read the filter"),
    (LOG, {"velocity": ["vx", "vy"]}, "--velocity takes X Y Z"),
    (LOG, {"velocity": ["vx", "vx", "vz"]}, "names a column twice"),
    (LOG, {"frame": "bodi"}, "Did you mean 'body'"),
    (LOG, {"hold_out": 25}, "must be below 1"),
    (LOG, {"test": "absent.csv"}, "Cannot read absent.csv"),
]


@pytest.mark.parametrize(("log", "reading", "message"), REFUSED, ids=[one[2] for one in REFUSED])
def test_what_cannot_be_read_for_sure_is_refused(log, reading, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "log.csv", log), **reading)


def test_an_oversized_log_is_refused_before_any_is_parsed(tmp_path, monkeypatch):
    monkeypatch.delattr(table, "_find_header")
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(table.MAX_BYTES + 1)
    with pytest.raises(InputError, match=r"large\.csv has 128\.0 MiB, and the limit is 128 MiB"):
        read([write(tmp_path / "log.csv", LOG), tmp_path / "large.csv"])
    (tmp_path / "long.csv").write_text("t\n" + "0\n" * table.MAX_LINES)
    with pytest.raises(InputError, match="limit of 1,000,000 lines"):
        read(tmp_path / "long.csv")
