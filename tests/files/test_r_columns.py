"""Each kind of R column is read as R itself prints it, in each of R's ways of saving."""

import subprocess

import pytest

import bayescal as bc
from bayescal.files.formats.sheets import read_sheets

SCRIPT = r"""
hidden <- function(x) .Internal(wrap_meta(x, 0L, 0L))
noon <- function(zone) as.POSIXct(c("2024-01-15 12:30:00", "2024-07-01 00:00:00", NA), tz = zone)
int64 <- readBin(as.raw(c(7, rep(0, 7), 1, rep(0, 5), 32, 0, rep(0, 7), 128)), "double", 3, endian = "little")
columns <- function() list(
  up = 1:3, down = 3:1, years = 2020:2018, negative = -1:-3, through_zero = 1:-1, real = as.numeric(3:1),
  huge = 3e9:(3e9 - 2), sorted = sort(c(2.5, 1, 9)), wrapped = hidden(3:1), wrapped_text = hidden(c("b", NA, "a")),
  named = hidden(c(a = 1, b = 2, c = 3)), deferred = as.character(3:1), deferred_na = as.character(c(100000L, NA, 2L)),
  deferred_real = as.character(c(1e5, 0.1 + 0.2, 1e-5)), deferred_odd = as.character(c(123456.7, -Inf, NA)),
  integer = c(1L, NA, -2147483647L), double = c(pi, NA, 1e-300), infinite = c(Inf, -Inf, 0),
  logical = c(TRUE, NA, FALSE),
  factor = factor(c("b", NA, "a"), c("b", "z", "a")), ordered = ordered(c(10, 2, 10)), numbered = factor(3:1),
  na_level = addNA(factor(c("a", NA, "b"))), cut = cut(c(1, 6, 7), c(0, 5, 10)),
  date = as.Date(c("1899-12-31", NA, "2024-02-29")), part_day = as.Date("2024-01-01") + c(0.75, -0.25, 1),
  whole_date = structure(19002:19000, class = c("IDate", "Date")),
  utc = noon("UTC"), auckland = noon("Pacific/Auckland"), new_york = noon("America/New_York"), local = noon(""),
  weeks = as.difftime(c(1.5, NA, 3), units = "weeks"), as_is = I(3:1), one_column = scale(c(1, 2, 3)),
  utf8 = c("Männer", "女性", NA), latin1 = iconv(c("ÀÉÎÕÜ", "aÉ", "ÿ"), "UTF-8", "latin1"),
  long = c(strrep("ab", 40000), "a\\?b", "\"q\""), listed = I(list(1, "a", NA)),
  big = structure(int64, class = "integer64")
)
frame <- function(class = NULL) structure(columns(), class = c(class, "data.frame"), row.names = c(NA, -3L))
for (version in 2:3) for (packing in list(FALSE, "gzip", "bzip2", "xz")) {
  saveRDS(frame(), sprintf("all-%d-%s.rds", version, packing), version = version, compress = packing)
  x <- frame()
  save(x, file = sprintf("all-%d-%s.RData", version, packing), version = version, compress = packing)
}
saveRDS(frame(), "all-ascii.rds", ascii = TRUE)
writeBin(serialize(frame(), NULL, xdr = FALSE), "all-native.rds")
saveRDS(frame(c("tbl_df", "tbl")), "all-tibble.rds")
saveRDS(structure(frame("data.table"), .internal.selfref = methods::new("externalptr")), "all-data-table.rds")
printed <- function(x) {
  if (inherits(x, "integer64")) return(c("7", "9007199254740993", "NA"))
  if (inherits(x, "POSIXct")) return(sub(" 00:00:00", "", format(x, "%Y-%m-%d %H:%M:%S")))
  if (inherits(x, "Date")) return(format(x, "%Y-%m-%d"))
  if (is.double(x)) sprintf("%.15g", as.numeric(x)) else enc2utf8(as.character(x))
}
writeLines(sapply(columns(), function(x) paste(printed(x), collapse = "\t")), "printed.txt", useBytes = TRUE)

numbers <- data.frame(value = c(1, 2), se = 0.5)
aged <- `rownames<-`(numbers, c("60", "50"))
saveRDS(list(
  row_names = aged,
  matrix = as.matrix(aged),
  deferred = matrix(c(1, 2, 0.5, 0.5), 2, dimnames = list(age = c(60, 50), c("value", "se"))),
  transposed = t(as.matrix(aged)),
  vectors = list(value = c("60" = 1, "50" = 2), se = c("50" = 0.5, "60" = 0.5)),
  inner = `$<-`(data.frame(age = c(60, 50)), "y", cbind(mean = c(1, 2), se = 0.5)),
  titled = data.frame(Target = "A long title", age = c(60, 50), numbers),
  descending = data.frame(age = 60:50, value = seq(1, 2, 0.1), se = 0.5)[c(1, 11), ]
), "labels.rds")
saveRDS(list(table = numbers, vector = c(a = 1)), "mixed.rds")
saveRDS(`$<-`(numbers, "time", as.POSIXlt(c("2024-01-01", "2024-01-02"))), "lt.rds")
saveRDS(data.frame(value = c(1i, 2), se = 1), "complex.rds")
saveRDS(list(a = data.frame(year = 2020:2015, count = 6:1, n = 9), b = numbers), "down.rds")
"""


@pytest.fixture(scope="module")
def saved(program, tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    # With escapes, the script means the same in every locale.
    script = "".join(char if char.isascii() else f"\\u{ord(char):04x}" for char in SCRIPT)
    (folder / "save.R").write_text(script, "ascii")
    subprocess.run([program("Rscript"), "save.R"], cwd=folder, check=True)
    return folder


def test_every_column_in_every_form_is_what_r_prints(saved):
    expected = [line.split("\t") for line in (saved / "printed.txt").read_text("utf-8").splitlines()]
    files = sorted(saved.glob("all-*"))
    assert len(files) == 20
    for file in files:
        (sheet,) = read_sheets(file)
        header, *rows = sheet.rows
        for at, (title, cells) in enumerate(zip(header.cells, expected, strict=True)):
            found = [row[at] if isinstance(row[at], str) else f"{row[at]:.15g}".replace("inf", "Inf") for row in rows]
            assert found == cells, (file.name, title)


@pytest.mark.filterwarnings("error::bayescal.CalibrationWarning")
def test_labels_stay_with_their_numbers_in_each_kind_of_object(saved):
    found = bc.read_targets(saved / "labels.rds")
    assert list(found) == ["row_names", "matrix", "deferred", "transposed", "vectors", "inner", "titled", "descending"]
    for name, target in found.items():
        assert (target.index.tolist(), target.observed.tolist(), target.sd[0]) == ([60, 50], [1, 2], 0.5), name
    assert list(bc.read_targets(saved / "labels.rds", name="A long title")) == ["A long title"]


def test_a_descending_sequence_keeps_its_table(saved):
    found = bc.read_targets(saved / "down.rds")
    assert list(found) == ["a", "b"]
    assert dict(zip(found["a"].index, found["a"].observed, strict=True)) == {2014 + at: at for at in range(1, 7)}


def test_what_cannot_be_read_does_not_vanish(saved):
    with pytest.warns(bc.CalibrationWarning, match="vector was left out"):
        bc.read_targets(saved / "mixed.rds")
    for name in ("lt", "complex"):
        with pytest.raises(bc.InputError, match="an R object"):
            bc.read_targets(saved / f"{name}.rds")
