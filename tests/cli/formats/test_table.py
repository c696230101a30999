import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from tajax._cli.errors import InputError
from tajax._cli.formats.table import Expectation, read_table
from tests.cli.files import assert_holds, assert_refused, npy, read, saved

TABLE = [[1.5, -2], [0.25, 4000.5], [5, 6]]
CSV = "1.5,-2\n0.25,4000.5\n5,6\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
INDEXED = "0,1.5,-2.0\n1,0.25,4000.5\n2,5.0,6.0\n"

SPELLINGS = {
    "commas": CSV,
    "spaced commas": CSV.replace(",", " , "),
    "semicolons": CSV.replace(",", ";"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "aligned": "  1.5     -2\n 0.25 4000.5\n\t5 \t 6  \n",
    "decimal comma": GERMAN,
    "decimal comma and tabs": GERMAN.replace(";", "\t"),
    "decimal comma and spaces": GERMAN.replace(";", " "),
    "decimal comma in quotes": '"1,5",-2\n"0,25","4000,5"\n5,6\n',
    "thousands commas": CSV.replace("4000.5", '"4,000.5"'),
    "thousands points": GERMAN.replace("4000", "4.000"),
    "thousands spaces": GERMAN.replace("4000", "4\xa0000").encode("cp1252"),
    "minus sign": CSV.replace("-", "\N{MINUS SIGN}"),
    "fortran": "1.5D0 -2\n.25 0.40005+004\n5 6\n",
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no last line end": CSV.strip(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-32": CSV.encode("utf-32"),
    "gzip": gzip.compress(CSV.encode()),
    "header": "a,b\n" + CSV,
    "header in another code page": ("Größe;µ\n" + GERMAN).encode("cp1252"),
    "header over two lines": '"load\n2024",b\n' + CSV,
    "units": "a,b\n-,kg\n" + CSV,
    "units with a gap": "a,b\n,kg\n" + CSV,
    "title": "Run 3, final\n\na,b\n" + CSV,
    "padded title": "Run 3,\n,\n" + CSV,
    "title over spaces": "Results of run 3\n" + CSV.replace(",", " "),
    "export details": "Exported,2024-01-02\nSamples,3\n\na,b\n" + CSV,
    "separator line": "sep=;\n" + GERMAN,
    "comments": "# a b\n% c\n" + CSV + "# the end\n",
    "empty rows": "\n" + CSV.replace("\n", "\n,\n \n"),
    "separator at the end": CSV.replace("\n", ",\n"),
    "separator at the end of one row": CSV.replace("\n", ",\n", 1),
    "away from the corner": "Title,,\n,a,b\n,1.5,-2\n,0.25,4000.5\n,5,6\n",
    "pandas": ",a,b\n" + INDEXED,
    "pandas printed": "      a       b\n0  1.50    -2.0\n1  0.25  4000.5\n2  5.00     6.0\n",
    "pandas with a title": "Title\n,a,b\n" + INDEXED,
    "pandas with no names": ",0,1\n" + INDEXED,
    "pandas with years for names": ",2023,2024\n" + INDEXED,
    "pandas with no names or index": "0,1\n1.5,-2.0\n0.25,4000.5\n5.0,6.0\n",
    "pandas saved twice": ",Unnamed: 0,a,b\n0,0,1.5,-2\n1,1,0.25,4000.5\n2,2,5,6\n",
    "pandas with labels": ",a,b\nfirst,1.5,-2\n2024-01-02,0.25,4000.5\nlast,5,6\n",
    "pandas with its index moved": "a,b,\n1.5,-2,0\n0.25,4000.5,1\n5,6,2\n",
    "r": '"","a","b"\n"1",1.5,-2\n"2",0.25,4000.5\n"3",5,6\n',
    "r with years for names": '"2023" "2024"\n"2" 1.5 -2\n"5" 0.25 4000.5\n"9" 5 6\n',
    "r's csv with years for names": '"","2023","2024"\n"2",1.5,-2\n"5",0.25,4000.5\n"9",5,6\n',
    "r with no header": '"1" 1.5 -2\n"2" 0.25 4000.5\n"3" 5 6\n',
    "r with mixed names": '"a" "b"\n"Merc 230" 1.5 -2\n"1" 0.25 4000.5\n"1.1" 5 6\n',
    "r with a decimal comma": '"a";"b"\n"2";1,5;-2\n"5";0,25;4000,5\n"9";5;6\n',
    "r with spaced commas": "a, b\n2, 1.5, -2\n5, 0.25, 4000.5\n9, 5, 6\n",
    "r with a separator at the end": "a,b,\n2,1.5,-2,\n5,0.25,4000.5,\n9,5,6,\n",
    "full-width digits": CSV.replace("1.5,-2", "１．５,－２"),
    "pandas with a rule": ",a,b\n-----\n" + INDEXED,
    "r with units": "a b\n- -\nant 1.5 -2\nbee 0.25 4000.5\ncow 5 6\n",
    "pandas with units": ",a,b\n,-,-\n" + INDEXED,
    "pandas with two headers and a named index": ",a,a\n,x,y\nrun,,\n" + INDEXED,
    "header over a separator at the end": "a,b\n" + CSV.replace("\n", ",\n"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_way_a_table_was_saved_does_not_change_its_matrix(file, spelling):
    assert_holds(file(SPELLINGS[spelling]), TABLE)


ROW_NAMES = [("2", "5", "9"), ("1", "2", "3"), ("ant", "bee", "cow")]


def with_row_names(header, names, rows, separator, quote):
    lines = [[quote + name + quote for name in header]]
    lines += [[quote + name + quote, *map(str, row)] for name, row in zip(names, rows, strict=True)]
    return "".join(separator.join(line) + "\n" for line in lines)


@pytest.mark.parametrize("corner", [[], [""]], ids=["short header", "empty heading"])
@pytest.mark.parametrize("quote", ['"', ""], ids=["quoted", "bare"])
@pytest.mark.parametrize("separator", " \t,;|")
@pytest.mark.parametrize("names", ROW_NAMES, ids="-".join)
def test_row_names_are_skipped_and_reported_in_A_and_in_b(file, names, separator, quote, corner):
    matrix, column = [[1.5, 2], [3, 4], [5, 0]], [[7], [8.5], [9]]
    A = file(with_row_names([*corner, "a", "b"], names, matrix, separator, quote), "A")
    b = file(with_row_names([*corner, "x"], names, column, separator, quote), "b")
    inputs = read(A, b)
    assert (inputs.A.tolist(), inputs.b.tolist()) == (matrix, [7, 8.5, 9])
    skipped = "skipped a title or header (line 1), an unnamed index (column 1)"
    assert inputs.notes == [f"{A}: {skipped}", f"{b}: {skipped}"]


@pytest.mark.parametrize("units", ["-,-", "m,kg", "[m],[s]", "(%),-", "-,", "—,—", "--,1/s"])
@pytest.mark.parametrize("separator", ",;\t")
def test_a_row_of_units_is_skipped_and_reported(file, units, separator):
    path = file(f"a,b\n{units}\n{CSV}".replace(",", separator))
    assert_holds(path, TABLE)
    assert read(path).notes == [
        f"{path}: skipped a title or header (line 1), units or a second header (line 2)"
    ]


@given(
    arrays(
        st.sampled_from([float, complex]),
        array_shapes(min_dims=2, max_dims=2),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    st.sampled_from([" ", ",", "\t", ";", ", "]),
    st.sampled_from(["", "a b"]),
)
def test_savetxt_comes_back_exactly(array, separator, header):
    text = saved(np.savetxt, array, delimiter=separator, header=header).decode()
    np.testing.assert_array_equal(read_table(text, Expectation()).array, array, strict=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\n1.5,True\n2.5,False\n", [[1.5, 1], [2.5, 0]]),
        ("i,j\n1+2i,-3.5i\n", [[1 + 2j, -3.5j]]),
        ("1.234\t2.500\n", [[1.234, 2.5]]),
        ("1,234;2,500\n", [[1.234, 2.5]]),
        ("1,05\n2,5\n", [[1.05], [2.5]]),
        ("0 1\n1 0\n", [[0, 1], [1, 0]]),
        ('"x"\n"2" 1.5\n"5" 3\n', [[1.5], [3]]),
        ('Report\n""\ny\n1.5\n3\n', [[1.5], [3]]),
        ("x\n1 1.5\n2 3\n", [[1.5], [3]]),
        ("Title\n2 1.5\n5 3\n", [[2, 1.5], [5, 3]]),
        ("Matrix A\n1 2 3\n4 5 6\n", [[1, 2, 3], [4, 5, 6]]),
        ("RAW DATA\n\n1 2 3\n4 5 6\n", [[1, 2, 3], [4, 5, 6]]),
        ("a b\n1 2 3\n1 5 6\n", [[1, 2, 3], [1, 5, 6]]),
        ('Title\n"1,5",2\n"2,5",3\n', [[1.5, 2], [2.5, 3]]),
        ('"1","2.5"\n"2","3"\n', [[1, 2.5], [2, 3]]),
    ],
)
def test_other_cells_are_read_as_their_authors_meant(file, text, expected):
    assert_holds(file(text), expected)


@pytest.mark.parametrize(
    ("text", "notes"),
    [
        (CSV + "\n\n", []),
        (
            "# c\nTitle\n\n,a,b\n" + INDEXED,
            [
                "skipped comments (line 1), a title or header (lines 2, 4), empty rows (line 3), "
                "an unnamed index (column 1)"
            ],
        ),
        (GERMAN, ["read commas as decimal marks"]),
        ('"1,000.5",2\n', ["read commas as thousands separators"]),
        ("1.5,,2\n3,,4\n", ["skipped empty columns (column 2)"]),
        ("1,5\n2,5\n", ["read '1,5' as two columns (see --decimal)"]),
        ("0,1\n1.5,2.5\n", ["skipped pandas's column numbers (line 1)"]),
        (
            "0,1,2\n3,4,5\n",
            ["kept line 1 as data, though it counts the columns and may be a header"],
        ),
        (
            "a b\n1 5 6\n2 7 8\n",
            ["skipped a title or header (line 1), an unnamed index (column 1)"],
        ),
        (
            "My matrix\n1 5 6\n2 7 8\n",
            [
                "skipped a title or header (line 1)",
                "kept column 1 as data, though line 1 may be a header for the rest",
            ],
        ),
    ],
)
def test_the_notes_say_what_was_skipped_or_assumed(file, text, notes):
    path = file(text)
    assert read(path).notes == [f"{path}: {note}" for note in notes]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the file is empty"),
        ("# nothing\n", "only comments"),
        ("a,b\n", "no row of numbers was found: line 1"),
        ("a,b\n1.5,2\n\n3,four\n", "line 4, column 2 has 'four', which is not a number"),
        ("1.5,x\n3,4\n", "line 1, column 2 has 'x'"),
        ("x,1.5\n3,4\n", "line 1, column 1 has 'x'.* start it with #"),
        ("n/a\n3\n", "line 1, column 1 has 'n/a'"),
        ("-,-\n3,4\n", "line 1, column 1 has '-'"),
        ("Title\n-,-\n3,4\n", "line 2, column 1 has '-'"),
        ("a,b\n-,2\n3,4\n", "line 2, column 1 has '-'"),
        ("a,b\nNA,NA\n3,4\n", "line 2, column 1 has 'NA'"),
        ("a,b\n-,n/a\n3,4\n", "line 2, column 1 has '-'"),
        ("a,b,c\n—,—,2\n3,4,5\n", "line 2, column 1 has"),
        ("a,b\n1,2\n-,-\n3,4\n", "line 3, column 1 has '-'"),
        ('"a" "b"\n"ant" NA NA\n"bee" 3 4\n', "line 2, column 2 has 'NA'"),
        ('"a" "b"\n"1" 1.5\n"2" 3 4\n', "line 3 has 3 cells, but line 2 has 2"),
        (",a,b\nant,-,-\nbee,3,4\n", "line 2, column 2 has '-'"),
        (",a,b\nant,,2\nbee,3,4\n", "line 2, column 2 is empty"),
        (",y\nant,\nbee,3\n", "line 2, column 2 is empty"),
        ("1.5,2\n#N/A,4\n", "line 2, column 1 has '#N/A'"),
        ("1.5\n#DIV/0!\n2\n", "line 2, column 1 has '#DIV/0!'"),
        ("1.5,1\n#####,2\n", "line 2, column 1 has '#####'"),
        ("1.5,2\n1_0,4\n", "line 2, column 1 has '1_0'"),
        ("1.5,2\n3,nan\n", "line 2, column 2 has 'nan', which is NaN or infinity"),
        (",2.5\n3,4\n5,6\n", "line 1, column 1 is empty"),
        ("1.5,2\n3,\n", "line 2, column 2 is empty"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2, column 3 is empty"),
        ('b\n1.5\n""\n2.5\n', "line 3, column 1 is empty"),
        ('b\n""\n2.5\n', "line 2, column 1 is empty"),
        ("a,b\nm,kg\n-,-\n3,4\n", "line 3, column 1 has '-'"),
        ("Title\nNA,2\n", "line 2, column 1 has 'NA'"),
        ("ant 1 2\nbee 3 4 5\n", "line 2, column 1 has 'bee'"),
        ("name,a\nfirst,1\nlast,2\n", "line 2, column 1 has 'first'"),
        (CSV + "Total,6.75\n", "line 4, column 1 has 'Total'"),
        ("1 2 3\n4 5\n6 7 8\n", "line 2 has 2 cells, but line 1 has 3"),
        ("2 3\n1 2 3\n4 5 6\n", "line 1 has 2 cells, but line 2 has 3"),
        ("1,5;2\n3.5;4\n", "line 2, column 1 has '3.5', but other cells have a decimal comma"),
        ("1\t2\n1,234\t5\n", "line 2, column 1: the comma in '1,234' may mark decimals or thou"),
        ("0,12573022\n-1,3210486\n", "may be one number or two"),
        ("1.234;5\n", "the point in '1.234' may mark decimals or thousands"),
    ],
)
def test_a_faulty_or_ambiguous_table_is_refused_with_the_cause_and_the_place(file, text, cause):
    assert_refused(file(text), cause)


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_the_option_settles_a_doubtful_mark_and_leaves_a_clear_one(file, decimal, value):
    inputs = read(file("1,234\t5\n"), file("2.5\n", "b"), decimal)
    assert (inputs.A.tolist(), inputs.b.tolist()) == ([[value, 5]], [2.5])


@pytest.mark.parametrize(
    ("A", "b", "decimal", "expected"),
    [
        (GERMAN, "1,5\n2,5\n3,5\n", None, [1.5, 2.5, 3.5]),
        (GERMAN, "Loads, in kN\n1,5\n2,5\n3,5\n", None, [1.5, 2.5, 3.5]),
        (CSV, "1,5\n2,5\n3,5\n", None, [[1, 5], [2, 5], [3, 5]]),
        (npy(TABLE), "1,5\n2,5\n3,5\n", ",", [1.5, 2.5, 3.5]),
        (npy(TABLE), "1,5\n2,5\n3,5\n", ".", [[1, 5], [2, 5], [3, 5]]),
        (npy(TABLE), "y\n1,5\n2\n3,5\n", None, [1.5, 2, 3.5]),
        (npy(TABLE), "y,z\n1,5\n2,5\n3,5\n", None, [[1, 5], [2, 5], [3, 5]]),
        (npy(TABLE), "Week 1\n5\n6\n7\n", None, [5, 6, 7]),
        (npy(TABLE), ",0\n0,5\n1,6\n2,7\n", None, [5, 6, 7]),
        (npy(TABLE), "0\n5\n6\n7\n", None, [5, 6, 7]),
        (npy(TABLE), "0\n1.5\n2.5\n", None, [0, 1.5, 2.5]),
        (npy(TABLE), "0,1,2\n5,6,7\n", None, [5, 6, 7]),
    ],
    ids=range(12),
)
def test_what_b_leaves_open_is_settled_by_A(file, A, b, decimal, expected):
    assert read(file(A, "A"), file(b, "b"), decimal).b.tolist() == expected


@pytest.mark.parametrize(
    ("A", "b", "expected"),
    [
        ("0,1\n2,3\n4,5\n", "7\n8\n", [[2, 3], [4, 5]]),
        ("0,1\n2.5,3.5\n", "7\n8\n", [[0, 1], [2.5, 3.5]]),
        ("0,1\n2.5,3.5\n", "0\n8.5\n", [[2.5, 3.5]]),
    ],
)
def test_the_length_of_b_tells_column_numbers_from_data(file, A, b, expected):
    assert read(file(A, "A"), file(b, "b")).A.tolist() == expected


@pytest.mark.parametrize(
    ("A", "b", "cause"),
    [
        (npy(TABLE), "1,5\n2,5\n3,5\n", "line 1, '1,5', may be one number or two.* --decimal"),
        ("0,1\n2,3\n", "0\n8\n", "line 1 may be data or pandas's column numbers"),
    ],
    ids=["decimal comma", "column numbers"],
)
def test_what_neither_file_settles_is_refused(file, A, b, cause):
    with pytest.raises(InputError, match=cause):
        read(file(A, "A"), file(b, "b"))
