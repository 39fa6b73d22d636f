import io
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.typing import NDArray

from cem_dolfinx.case import Case, read_field
from cem_dolfinx.case.binary import import_h5py
from cem_dolfinx.errors import InputError

type Array = NDArray[np.float64]

h5py = import_h5py()

MATRIX = [[1.5, 2.0, 3000.25], [4.0, 0.125, 6.0]]


def write_hdf5(path: Path, field: Array) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("rock/k", data=field, compression="gzip")


def write_matlab_73(path: Path, field: Array) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("k", data=field.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def write_wrapped(path: Path, field: Array) -> None:
    words = [f"{value:.17E}".replace("E", "D") for value in field.ravel(order="F")]
    path.write_text("\n".join("\t".join(words[n : n + 11]) for n in range(0, len(words), 11)))


def write_shuffled_columns(path: Path, field: Array) -> None:
    rows = [f"{k},{field[i, j, k]},sand,{i},{j}" for i, j, k in np.ndindex(field.shape)]
    path.write_text("\n".join(["K,perm,facies,I,J", *np.random.default_rng(0).permutation(rows)]))


FORMATS: dict[str, tuple[Callable[[Path, Array], object], str | None]] = {
    "c.npy": (np.save, None),
    "flat.npy": (lambda path, field: np.save(path, field.ravel(order="F").astype(">f8")), None),
    "k.npz": (lambda path, field: np.savez_compressed(path, k=field, other=[1]), "k"),
    "v5.mat": (lambda path, field: scipy.io.savemat(path, {"k": field}, do_compression=True), "k"),
    "flat.mat": (lambda path, field: scipy.io.savemat(path, {"k": field.ravel(order="F")}), None),
    "v73.mat": (write_matlab_73, "k"),
    "k.h5": (write_hdf5, "/rock/k"),
    "k.txt": (write_wrapped, None),
    "k.csv": (write_shuffled_columns, "perm"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_value_lands_in_its_cell(tmp_path: Path, name: str) -> None:
    write, key = FORMATS[name]
    random = np.random.default_rng(1)
    for _ in range(15):
        shape = tuple(int(length) for length in random.integers(1, 7, size=3))
        field = random.lognormal(0, 5, shape)
        write(tmp_path / name, field)
        np.testing.assert_array_equal(
            read_field(tmp_path / name, key, shape=shape), field, strict=True
        )
        part = read_field(tmp_path / name, key, shape=shape, select="::-1, :, -1")
        np.testing.assert_array_equal(part, field[::-1, :, -1])


@pytest.mark.parametrize("name", ["c.npy", "k.npz", "k.h5", "k.txt", "k.csv"])
def test_a_damaged_file_raises_only_input_errors(tmp_path: Path, name: str) -> None:
    write, key = FORMATS[name]
    path = tmp_path / name
    write(path, np.arange(24.0).reshape(4, 3, 2))
    whole = path.read_bytes()
    for length in np.random.default_rng(2).integers(0, len(whole) // 2, size=10):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            read_field(path, key, shape=(4, 3, 2))


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2 3000.25\n\n4 .125 6\n",
        "Permeability of layer 3\n# in mD\n1.5,2,3000.25 # top\n4, 0.125, 6,\n,,\n",
        "sep=;\n1,5;2;3000,25\n4;0,125;6\n",
        ";1.5;2;3000.25\n;4;0.125;6\n",
        "1,5\t2\t3000,25\r4\t0,125\t6\r\x1a",
        '"1,5","2","3000,25"\n"4","0,125","6"\n',
        "1.5 4 2 0.125\n3.00025D3 1*6",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_as_people_save_it(tmp_path: Path, text: str, encoding: str) -> None:
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    assert read_field(tmp_path / "k.csv", shape=(2, 3)).tolist() == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        "# phi kx\n0.1 1.5\n0.2 2\n",
        "Well A\nrock type\tkx\n-\tmD\nfine sand\t1.5\nshale\t2\n",
        '```\nnote,kx\n"two\nlines # 1",1.5\nnone,2\n```\n',
        "phi;KX\n;1,5\n0,2;2\n",
    ],
)
def test_a_named_column(tmp_path: Path, text: str) -> None:
    (tmp_path / "k.txt").write_text(text)
    assert read_field(tmp_path / "k.txt", "kx").tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("text", "key", "message"),
    [
        ("1 2 3\n4 5.O 6", None, "line 2: '5.O' is not a number"),
        ("1 2 3\n4 5_0 6", None, "line 2: '5_0' is not a number"),
        ("1,234;2;3\n4;5;6", None, "line 1: '1,234' may have a decimal comma or a thousands"),
        ("1,5;1.200;3\n4;5;6", None, "line 1: '1.200' has a point"),
        ("1,5\n" * 6, None, "write decimals with a point"),
        ("kx\n" + "1,5\n" * 6, "kx", "line 2: 2 values under 1 names"),
        ("1 2\n3 4\n5 6", None, "fits only when transposed"),
        ("1 2 3 4 5", None, "5 values, but 2 x 3 cells need 6"),
        ("100000000*1", None, "line 1: the repeat"),
        ("1 " * 18, None, 'give key "kx", "ky" or "kz"'),
        ("1 2 3\n" * 6, "ky", "add a header row"),
        ("perm,poro\n" + "1,2\n" * 6, None, "one column: perm, poro"),
        ("perm,poro\n" + "1,2\n" * 6, "prem", "did you mean 'perm'"),
        ("x,y,k\n0,0,1\n0,1,2\n1,0,3\n", "k", "x rising fastest"),
        ("i,j,v\n0,0,1\n0,0,2\n", "v", "same i, j and k"),
        ("i,j,v\n,0,1\n1,0,2\n", "v", "row 1 of its values has no proper place"),
        ("i,j,v\n" + "".join(f"{n % 3},{n // 3},1\n" for n in range(6)), "v", "cover 3 x 2 cells"),
        ("title\n", None, "no numbers"),
    ],
)
def test_unclear_text_is_refused(tmp_path: Path, text: str, key: str | None, message: str) -> None:
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_field(tmp_path / "k.txt", key, shape=(2, 3))


def test_a_transposed_array_needs_consent(load: Callable[..., Case], tmp_path: Path) -> None:
    field = np.arange(24).reshape(4, 3, 2) / 100
    np.save(tmp_path / "phi.npy", field.T)
    with pytest.raises(InputError, match=r"2 x 3 x 4, but 4 x 3 x 2.*transpose = true"):
        load('rock.porosity={file="phi.npy"}')
    rock = load('rock.porosity={file="phi.npy", transpose=true}').model.rock
    np.testing.assert_array_equal(rock.porosity, field)


def test_the_spe_layout(tmp_path: Path) -> None:
    parts = np.arange(72.0).reshape(3, 2, 3, 4)
    np.savetxt(tmp_path / "perm.dat", parts.reshape(-1, 6), delimiter="\t")
    for key, part in zip(("kx", "ky", "kz"), parts, strict=True):
        np.testing.assert_array_equal(
            read_field(tmp_path / "perm.dat", key, shape=(4, 3, 2)), part.T
        )


def test_the_spe10_files_need_no_shape(tmp_path: Path) -> None:
    layers = [f"1*{k} 13199*0.5\n" for k in range(3 * 85)]
    (tmp_path / "spe_perm.dat").write_text("".join(layers))
    (tmp_path / "spe_phi.dat").write_text("".join(layers[:85]))
    layer = read_field(tmp_path / "spe_perm.dat", "kz", select=":, :, 35")
    assert (layer.shape, layer[0, 0]) == ((60, 220), 2 * 85 + 35)
    assert read_field(tmp_path / "spe_phi.dat")[0, 0].tolist() == list(range(85))


def test_objects_are_never_unpickled(tmp_path: Path) -> None:
    np.save(tmp_path / "k.npy", np.array([{}, 1]))
    with pytest.raises(InputError, match="object values"):
        read_field(tmp_path / "k.npy")


def test_a_huge_array_is_refused_by_its_header(tmp_path: Path) -> None:
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile(tmp_path / "k.npz", "w") as archive:
        archive.writestr("k.npy", header.getvalue())
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file.create_dataset("k", shape=(10**6, 10**6), dtype="f8", chunks=True)
    for name in ("k.npz", "k.h5"):
        with pytest.raises(InputError, match="too many values"):
            read_field(tmp_path / name)
        with pytest.raises(InputError, match="1000000 x 1000000, but 2 x 3 is needed"):
            read_field(tmp_path / name, shape=(2, 3))


def test_hdf5_does_not_reach_into_other_files(tmp_path: Path) -> None:
    write_hdf5(tmp_path / "other.h5", np.ones(3))
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file["linked"] = h5py.ExternalLink("other.h5", "rock/k")
        file.create_dataset("raw", (3,), "u1", external=[(str(tmp_path / "other.h5"), 0, 3)])
    for key, message in (("linked", "no array"), ("raw", "other files")):
        with pytest.raises(InputError, match=message):
            read_field(tmp_path / "k.h5", key)


def test_a_matlab_struct_is_named(tmp_path: Path) -> None:
    scipy.io.savemat(tmp_path / "k.mat", {"rock": {"perm": [1.0]}})
    with pytest.raises(InputError, match="rock is a MATLAB struct"):
        read_field(tmp_path / "k.mat")


@pytest.mark.parametrize(
    ("name", "text", "key"),
    [
        ("ntg.prop", "NTG\n 10 20 30\n 40 50 60\n/\n", None),
        ("sw.txt", "SWATINIT -- fraction\n 10 20 30\n 40 50 60 / end\n", "swatinit"),
        ("table.data", "perm\n10\n20\n30\n40\n50\n60\n", "perm"),
        ("a.csv", "poro,perm,by\n" + "".join(f"0.1,{n}0,a / b\n" for n in range(1, 7)), "perm"),
        ("a.csv", "perm,remark\n10,sand\n20,shale; tight\n30,a|b\n40,\n50,1 2\n60,c\n", "perm"),
        ("a.txt", "perm\tremark\n" + "".join(f"{n}0\tfine, 2 m\n" for n in range(1, 7)), "perm"),
    ],
)
def test_the_content_decides(tmp_path: Path, name: str, text: str, key: str | None) -> None:
    (tmp_path / name).write_text(text)
    assert read_field(tmp_path / name, key).tolist() == [10, 20, 30, 40, 50, 60]


GSLIB_ROWS = "perm (mD)\nporo\n" + "".join(f"{n}0 0.{n}\n" for n in range(1, 7))


@pytest.mark.parametrize(
    ("header", "shape"),
    [
        ("3 2 1\n2\n", (3, 2, 1)),
        ("grid 7 (3x1x2)\n2\n", (3, 1, 2)),
        ("SGSIM realisations\n2  3 1 1  0.5 0.5 0.5  1 1 1  2\n", (3, 1, 1, 2)),
        ("Run of 2020 03 01\n2\n", (6,)),
        ("\n2\n", (6,)),
    ],
)
def test_gslib(tmp_path: Path, header: str, shape: tuple[int, ...]) -> None:
    (tmp_path / "rock.data").write_text(header + GSLIB_ROWS)
    expected = np.arange(10.0, 61, 10).reshape(shape, order="F")
    np.testing.assert_array_equal(read_field(tmp_path / "rock.data", "perm"), expected, strict=True)


def test_gslib_points_and_faults(tmp_path: Path) -> None:
    path = tmp_path / "rock.gslib"
    points = "points\n3\nX\nY\nk\n5 5 1\n5 15 3\n15 5 -9966699\n"
    path.write_text(points + "15 15 4\n")
    with pytest.raises(InputError, match="give a key"):
        read_field(path)
    np.testing.assert_array_equal(read_field(path, "k"), [[1, 3], [np.nan, 4]])
    for text, message in (
        (points, "scattered points"),
        ("3 2 2\n2\n" + GSLIB_ROWS, "3 x 2 x 2 cells, but it has 6 rows"),
        ("3 2 1\n2\n" + GSLIB_ROWS[:-4], "cut short"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_field(path, "k" if text is points else "poro")


def test_sgems(tmp_path: Path) -> None:
    def text(word: bytes) -> bytes:
        return struct.pack(">I", len(word) + 1) + word + b"\0"

    field = np.arange(24.0).reshape(4, 3, 2)
    header = struct.pack(">i3I6fI", 100, *field.shape, 1, 1, 1, 0, 0, 0, 2)
    parts = [bytes.fromhex("b211175d"), text(b"Cgrid"), text(b"g"), header, text(b"a"), text(b"k")]
    whole = b"".join(parts + [f.astype(">f4").tobytes(order="F") for f in (0 * field, field)])
    (tmp_path / "grid").write_bytes(whole)
    np.testing.assert_array_equal(read_field(tmp_path / "grid", "k"), field)
    (tmp_path / "grid").write_bytes(whole[:-4])
    with pytest.raises(InputError, match="cut short"):
        read_field(tmp_path / "grid", "k")
