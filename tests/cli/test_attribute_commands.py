from pathlib import Path


def test_attributes_are_uploaded_shown_downloaded_and_deleted(a2bas, name):
    Path("ratings.csv").write_text("user,film,rating\nann,m1,4\nbo,m2,3\nbo,m1,2\n")
    Path("movies.dat").write_text("m1::Up::Comedy|Drama\nm3::Heat::Drama\n")
    Path("more.csv").write_text("id,genres\nm2,War\n")
    upload = ("upload", "ratings.csv", "--name", name)
    assert "absent.csv" in a2bas(*upload, "--row-attributes", "absent.csv", expect=1).err
    uploaded = a2bas(*upload, "--column-attributes", "movies.dat", "--json").json
    assert (uploaded["entries"], uploaded["attributes"]["columns"]["matched"]) == (3, 1)

    columns = ("attributes", name, "columns")
    a2bas(*columns, "movies.dat", "--names", "id,title,genres")
    assert "1 added, 0 overwritten" in a2bas(*columns, "--append", "more.csv").out
    shown = a2bas(*columns)
    assert "matching 2 of the 2 columns" in shown.out
    assert shown.table[-2][:5] == ["genres", "tags", "3", "3", "Drama,"]
    a2bas(*columns, "-o", "out.csv")
    assert Path("out.csv").read_text() == 'id,title,genres\nm1,Up,"Comedy|Drama"\nm2,,War\nm3,Heat,Drama\n'
    a2bas(*columns, "movies.dat", "--delete", expect=2)
    a2bas(*columns, "--delete")
    assert "have no attributes" in a2bas(*columns, expect=1).err


def test_the_attributes_of_rows_are_public_only_when_asked(a2bas, name):
    Path("ratings.csv").write_text("user,film,rating\nann,m1,4\nbo,m2,3\n")
    Path("people.csv").write_text("id,age\nann,30\nbo,40\n")
    a2bas("upload", "ratings.csv", "--name", name)
    rows = ("attributes", name, "rows", "people.csv")
    assert "Read keys" not in a2bas(*rows).out
    assert "Read keys may see age" in a2bas(*rows, "--public").out
    assert "Read keys" not in a2bas(*rows, "--append", "--no-public").out
