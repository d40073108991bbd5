import datetime

import openpyxl
import pytest

import bayescal as bc

pytestmark = pytest.mark.filterwarnings("error::bayescal.CalibrationWarning")

SURVIVAL = [["time", "value", "se"], [1, 0.95, 0.012], [2, 0.875, 0.015]]
CASES = [["age", "cases", "person-years"], [50, 12, 1000.5]]


@pytest.fixture
def workbook(tmp_path):
    def save(edit=lambda page: None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
        edit(book.worksheets[0])
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_each_sheet_is_a_target_and_sheets_of_prose_are_passed_over(workbook):
    path = workbook(About=[["Made by hand."]], Surv=SURVIVAL, Empty=[], Cases=CASES)
    found = bc.read_targets(path)
    assert list(found) == ["Surv", "Cases"]
    assert (found["Surv"].observed.tolist(), found["Cases"].exposure.tolist()) == ([0.95, 0.875], [1000.5])
    assert list(bc.read_targets(path, name="Cases")) == ["Cases"]
    with pytest.raises(bc.InputError, match="Did you mean 'Cases'"):
        bc.read_targets(path, name="Case")


def test_a_lone_sheet_takes_the_files_name_whatever_its_extension(workbook):
    path = workbook(Sheet1=SURVIVAL)
    assert list(bc.read_targets(path.rename(path.with_name("alive.csv")))) == ["alive"]


def test_a_sheet_as_people_lay_it_out(workbook):
    def decorate(page):
        page.merge_cells("B1:E1")
        page["D4"].number_format = page["E4"].number_format = "0.0%"
        page["H30"].number_format = "0.00"

    rows = [
        [None, "Table 1: survival"],
        [],
        [None, "Time", None, "Value", "S.E."],
        [None, 1, None, 0.95, 0.012],
        [],
        [None, "2", None, " 87,5 %", "1,5%"],
        [],
        [None, "Source: registry"],
    ]
    target = bc.read_targets(workbook(decorate, Sheet1=rows))["book"]
    assert target.index.tolist() == [1, 2]
    assert (target.observed.tolist(), target.sd.tolist()) == ([0.95, 0.875], [0.012, 0.015])


def test_a_merged_name_covers_its_rows(workbook):
    rows = [["target", "date", "count", "n"], ["ill", datetime.date(2024, 2, 1), 1, 9], [None, "2024-03-01", 2, 9]]
    target = bc.read_targets(workbook(lambda page: page.merge_cells("A2:A3"), Sheet1=rows))["ill"]
    assert target.index.tolist() == ["2024-02-01", "2024-03-01"]


def test_a_formula_without_a_result_is_not_an_empty_cell(workbook):
    with pytest.raises(bc.InputError, match=r"book\.xlsx, sheet 'Surv', row 4: .* a formula with no saved result"):
        bc.read_targets(workbook(Surv=[*SURVIVAL, [3, "=B3*0.9", 0.02]]))


def test_a_sheet_of_numbers_is_not_left_out_silently(workbook):
    with pytest.warns(bc.CalibrationWarning, match="sheet 'Other', row 1: this table was left out"):
        bc.read_targets(workbook(Surv=SURVIVAL, Other=[["a", "b"], [1, 2]]))


def test_a_damaged_workbook_is_refused(workbook):
    path = workbook(Surv=SURVIVAL)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(bc.InputError, match="damaged workbook"):
        bc.read_targets(path)


@pytest.mark.parametrize(
    ("number_format", "stored", "meant"),
    [
        ("0.0%", 0.123456789012345, 0.123456789012345),
        ('0.0"%"', 12.3456789012345, 0.123456789012345),
        ("0.0\\ \\%", 1.234, 0.01234),
        ('General" %"', 12.5, 0.125),
        ("0.0[$%-409]", 12.5, 0.125),
        ('0.0"‰"', 12.5, 0.0125),
        ("0.0_%", 12.5, 12.5),
        ("0.0*%", 12.5, 12.5),
        ('0.0" (95% CI)"', 12.5, 12.5),
        ('"95% limit: "0.0', 12.5, 12.5),
        ('0.0;-0.0"%"', 12.5, 12.5),
        ('0.0;-0.0"%"', -12.5, -0.125),
        ('0.0;0.0;0.0;@"%"', 12.5, 12.5),
        ('[<0.01]"<1%";0.0%', 0.004, 0.004),
        ('[>100]0"%";0.0', 12.5, 12.5),
        ('#,##0,"k"', 12500, 12500),
        ('0.0" days"', 12.5, 12.5),
    ],
)
def test_a_number_format_gives_a_unit_only_where_it_shows_one(workbook, number_format, stored, meant):
    def apply(page):
        page["A2"].number_format = number_format

    assert bc.read_targets(workbook(apply, S=[["value"], [stored]]), sd="10%")["book"].observed.tolist() == [meant]


def test_a_number_that_is_shown_as_a_bound_is_refused(workbook):
    def apply(page):
        page["B2"].number_format = '"<"0.00'

    with pytest.raises(bc.InputError, match=r"'<0\.95', which is not a number"):
        bc.read_targets(workbook(apply, Surv=SURVIVAL))


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_its_name(workbook, state):
    def hide(page):
        page.parent["Old"].sheet_state = state

    path = workbook(hide, Surv=SURVIVAL, Old=CASES, Cases=CASES)
    assert list(bc.read_targets(path)) == ["Surv", "Cases"]
    assert bc.read_targets(path, name="Old")["Old"].observed.tolist() == [12]


def test_hidden_rows_are_read_with_a_warning(workbook):
    def hide(page):
        page.row_dimensions[3].hidden = True

    with pytest.warns(bc.CalibrationWarning, match="hidden rows were read too: 3"):
        assert bc.read_targets(workbook(hide, Surv=SURVIVAL))["book"].observed.size == 2


def test_headings_merged_across_columns_name_the_targets(workbook):
    def merge(page):
        for cells in ("A1:A2", "B1:C1", "D1:E1"):
            page.merge_cells(cells)

    rows = [["Age", "Men", None, "Women"], [None, "Rate", "SE", "Rate", "SE"], [50, 3, 1, 5, 2]]
    found = bc.read_targets(workbook(merge, Rates=rows))
    assert {name: (*each.index, *each.observed, *each.sd) for name, each in found.items()} == {
        "Men": (50, 3, 1),
        "Women": (50, 5, 2),
    }


def test_a_number_that_is_merged_over_two_rows_gets_a_warning(workbook):
    def merge(page):
        page.merge_cells("B2:B3")
        page.merge_cells("C2:C3")

    with pytest.warns(bc.CalibrationWarning, match="row 3: its number is merged"):
        bc.read_targets(workbook(merge, Surv=SURVIVAL))
