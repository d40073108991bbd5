"""A text file as people save it gives the same numbers as a clean one."""

import gzip

import numpy as np
import pytest

import bayescal as bc

pytestmark = pytest.mark.filterwarnings("error::bayescal.CalibrationWarning")

CLEAN = "time,value,se\n1,0.95,0.012\n2,0.875,0.015\n3,0.81,0.02\n"
HEADER, ROWS = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "survival.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return bc.read_targets(path, **options)

    return read_content


SAME_AS_CLEAN = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: f"Survie à trois ans\n{CLEAN}".encode(name) for name in ("cp1252", "mac_roman")},
    "cp932": f"生存率の表\n{CLEAN}".encode("cp932"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "   ", " , ")},
    "declared separator": f"sep=;\n{EUROPEAN}",
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas in quotes": 'time,value,se\n1,"0,95","0,012"\n2,"0,875","0,015"\n3,"0,81","0,02"\n',
    "percent signs": "time,value,se\n1,95%,1.2%\n2,87.5 %,1.5 %\n3,81%,2%\n",
    "percent signs and commas": "time;value;se\n1;95\xa0%;1,2\xa0%\n2;87,5%;1,5%\n3;81%;2%\n",
    "exponents": "time,value,se\n1.0,9.5E-01,1.2e-2\n2.0,.875,15e-3\n3.0,+0.81,2e-02\n",
    "numbers as text": 'time,value,se\n"1"," 0.95 ",\'0.012\n2,="0.875",0.015\n3,０.８１,0.02\n',
    "capitals": CLEAN.upper(),
    "synonyms": f"Time (years),Estimate,Std. Error\n{ROWS}",
    "more synonyms": f" time ,Observed,standard_error\n{ROWS}",
    "qualified error": f"time,uptake,uptake_se\n{ROWS}",
    "target as the value": f"time,target,sd\n{ROWS}",
    "other order": "se,value,time\n0.012,0.95,1\n0.015,0.875,2\n0.02,0.81,3\n",
    "write.csv": '"","time","value","se"\n"1",1,0.95,0.012\n"2",2,0.875,0.015\n"3",3,0.81,0.02\n',
    "write.table": '"time" "value" "se"\n"1" 1 0.95 0.012\n"2" 2 0.875 0.015\n"3" 3 0.81 0.02\n',
    "pandas twice": ",Unnamed: 0,time,value,se\n0,0,1,0.95,0.012\n1,1,2,0.875,0.015\n2,2,3,0.81,0.02\n",
    "titles": f"Table 2. Survival, value and SE, by time\nn,500\n\n{CLEAN}",
    "notes": f"{CLEAN}\nSource: SEER, 2019, table 3\nn = 500\nExtracted 2024-01-02\n",
    "notes without a gap": f"{CLEAN}* adjusted for age\nSE, standard error\n",
    "comments": f"# by hand\n{HEADER}\n# first wave\n{ROWS}",
    "units": f"{HEADER}\n(years),(share),(share)\n{ROWS}",
    "empty rows and columns": ",,,,\n,time,,value,se,\n,1,,0.95,0.012,\n\n,2,,0.875,0.015,\n,,,,\n,3,,0.81,0.02,\n",
    "other columns": 'time,n_total,value,se,notes\n1,9,0.95,0.012,"a, b"\n2,9,0.875,0.015,\n3,9,0.81,0.02,"c\nd"\n',
    "one cell for both": "time,value (SE)\n1,0.95 (0.012)\n2,0.875 (0.015)\n3,0.81 (0.02)\n",
    "whole lines in quotes": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "markdown": "| time | value | se |\n|---|---|---|\n|1|0.95|0.012|\n|2|0.875|0.015|\n|3|0.81|0.02|\n",
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_each_form_gives_the_clean_numbers(read, form):
    ((name, target),) = read(SAME_AS_CLEAN[form]).items()
    assert (name, type(target), target.index.name) == ("survival", bc.targets.Normal, "time")
    assert target.index.tolist() == [1, 2, 3]
    assert target.observed.tolist() == [0.95, 0.875, 0.81]
    assert target.sd.tolist() == [0.012, 0.015, 0.02]


@pytest.mark.parametrize(
    "rows",
    [
        'age,count,n\n50,"1,234","1,250,000"\n60,87,"26,000"',
        "age;count;n\n50;1.234;1.250.000\n60;87;26.000",
        "age;count;n\n50;1 234;1\u202f250\u202f000\n60;87;26\xa0000",
        "age\tcount\tn\n50\t1'234\t1’250’000\n60\t87\t26'000",
        'age,count,n\n50,"1,234","12,50,000"\n60,87,"26,000"',
        "age,No. of cases,Sample size\n50,1234,1.25e6\n60,87.0,26000",
        "age,n,N\n50,1234,1250000\n60,87,26000",
        "age,n/N\n50,1234/1250000\n60,87/26000",
    ],
)
def test_counts_out_of_n_are_binomial(read, rows):
    target = read(rows)["survival"]
    assert isinstance(target, bc.targets.Binomial)
    assert (target.observed.tolist(), target.n.tolist()) == ([1234, 87], [1_250_000, 26_000])


@pytest.mark.parametrize(
    ("table", "quantile"),
    [
        ("value,lower,upper\n0.5,0.4,0.6", 1.959964),
        ("Mean,Lower 95% CI,Upper 95% CI\n0.5,0.4,0.6", 1.959964),
        ("estimate,conf.low,conf.high\n0.5,0.4,0.6", 1.959964),
        ("value,2.5%,97.5%\n0.5,0.4,0.6", 1.959964),
        ("value,95% CI\n0.5,0.4–0.6", 1.959964),
        ("Estimate (95% CI),age\n0.5 (0.4 to 0.6),50", 1.959964),
        ("value,95% CI,\n,lower,upper\n0.5,0.4,0.6", 1.959964),
        ("value,lower90,upper90\n0.5,0.4,0.6", 1.644854),
    ],
)
def test_an_interval_gives_the_standard_error(read, table, quantile):
    target = read(table)["survival"]
    assert target.observed.tolist() == [0.5]
    assert target.sd == pytest.approx([0.1 / quantile], rel=1e-6)


def test_a_standard_error_beats_an_interval_and_counts(read):
    assert read("value,se,lb,ub,count,n\n0.3,0.1,0.1,0.7,3,10")["survival"].sd.tolist() == [0.1]


def test_target_and_family_columns_give_several_targets(read):
    found = read(
        "target,family,age,value,se,lower,upper,size,dispersion,weight\n"
        "alive,normal,50,0.9,0.01,,,,,2\n"
        "ill,Binomial,50,3,,,,10,,\n"
        "cases,poisson,50,4,,,,250.5,,\n"
        "ill,,60,5,,,,20,,\n"
        "ratio,log-normal,,2,,1,4,,,\n"
        "visits,negbin,,7,,,,1,2.5,\n"
        "cost,interval,,,,10,Inf,,,\n"
        "stage,multinomial,50,8,,,,,,\n"
        "stage,multinomial,60,2,,,,,,\n",
        columns={"weight": "weight"},
    )
    assert {name: type(target).__name__ for name, target in found.items()} == {
        "alive": "Normal",
        "ill": "Binomial",
        "cases": "Poisson",
        "ratio": "LogNormal",
        "visits": "NegativeBinomial",
        "cost": "Interval",
        "stage": "Multinomial",
    }
    assert (found["ill"].index.tolist(), found["ill"].n.tolist()) == ([50, 60], [10, 20])
    assert found["alive"].weight.tolist() == [2]
    assert found["cases"].exposure.tolist() == [250.5]
    assert found["ratio"].sdlog == pytest.approx([np.log(2) / 1.959964])
    assert found["visits"].dispersion.tolist() == [2.5]
    assert (found["cost"].low.tolist(), found["cost"].high.tolist()) == ([10], [np.inf])


def test_several_label_columns_make_a_multi_index(read):
    target = read("Age group,Sex,Deaths,Person-years\n<50,F,1,10.5\n<50,M,2,20\n50+,F,3,30")["survival"]
    assert isinstance(target, bc.targets.Poisson)
    assert target.index.names == ["age_group", "sex"]
    assert target.index.tolist() == [("<50", "F"), ("<50", "M"), ("50+", "F")]


@pytest.mark.parametrize("dates", [("2024-01-31", "2024-02-01"), ("31.1.2024", "1.2.2024"), ("1/31/24", "2/1/24")])
def test_dates_are_written_one_way(read, dates):
    index = read("date,count,n\n{},1,9\n{},2,9".format(*dates))["survival"].index
    assert index.tolist() == ["2024-01-31", "2024-02-01"]


@pytest.mark.parametrize(
    "columns", [{"value": "Hit", "se": "Err", "index": "At"}, {"Hit": "value", "Err": "se", "At": "time"}]
)
def test_columns_maps_unusual_headers_either_way_round(read, columns):
    target = read(f"At,Hit,Err\n{ROWS}", columns=columns, name="alive")["alive"]
    assert (target.index.tolist(), target.observed[0], target.sd[0]) == ([1, 2, 3], 0.95, 0.012)


def test_name_picks_one_of_several(read):
    found = read("target,value,se\na,1,0.1\nb,2,0.1", name="b")
    assert {name: target.observed.tolist() for name, target in found.items()} == {"b": [2]}


def test_family_settles_a_denominator_of_either_kind(read):
    table = "age,cases,population\n50,3,1000"
    assert read(table, family="poisson")["survival"].exposure.tolist() == [1000]
    assert read(table, family="binomial")["survival"].n.tolist() == [1000]


def test_na_keeps_its_place(read):
    target = read(CLEAN.replace("0.875,0.015", "NA,NA"))["survival"]
    np.testing.assert_array_equal(target.observed, [0.95, np.nan, 0.81])


@pytest.mark.parametrize(("label", "page"), [("Männer", "cp1252"), ("Жены", "cp1251"), ("がんセンター", "cp932")])
def test_a_guessed_code_page_is_told(read, label, page):
    with pytest.warns(bc.CalibrationWarning, match=f"row 2: .*{page}"):
        assert read(f"group,value,se\n{label},1,0.1".encode(page))["survival"].index.tolist() == [label]


@pytest.mark.parametrize(
    ("table", "told", "observed"),
    [
        ("time,value,se\n1,0.5,0.1\n2,,\n3,0.3,0.1", "row 3: 'value' is empty", [0.5, np.nan, 0.3]),
        ("time,value (%),se (%)\n1,12.5,1", "row 1: 'value .*' is in per cent", [0.125]),
        ("group,value,se\na,0.5,0.1\nthe rest,pending,", "row 3: .* taken for a note", [0.5]),
        ("time,value,se\n1,0.5,0.1\n\nLast updated,2024", "row 4: .* taken for a note", [0.5]),
        ("value,lower,upper\n2,1.5,6", "row 2: the interval is lopsided", [2]),
        ("value,sd,n\n2,1,50", "row 1: 'sd' stands beside a sample size", [2]),
    ],
)
def test_a_choice_that_could_be_wrong_is_told(read, table, told, observed):
    with pytest.warns(bc.CalibrationWarning, match=f"^target-file: .*survival.csv, {told}"):
        np.testing.assert_array_equal(read(table)["survival"].observed, observed)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("time;value;se\n1;1.234;12", "row 2: 'value' is '1.234', which is ambiguous"),
        ("date,count,n\n01/02/2024,1,9", "row 2: the date '01/02/2024' is ambiguous"),
        ("age,cases,population\n50,3,1000", "row 1: .* binomial .* or Poisson"),
        ("time,value,value,se\n1,0.3,0.4,0.1", "row 1: .* could each be the value"),
        ("time,mean,sd,n\n1,3,1,50", "row 1: 'sd' stands beside a sample size"),
        (f"Title\n\n{CLEAN}4,<0.5,0.1", "row 7: 'value' is '<0.5', which is not a number"),
        (f"{CLEAN}4,#DIV/0!,0.1", "row 5: .* a spreadsheet's error"),
        (f"{CLEAN}4,0.7,", "row 5: the standard error .* is missing"),
        (f"{CLEAN}4,0.7", "row 5: .* has 2 of the 3 cells"),
        (f"{CLEAN}4,0,7,0,1", "row 5: it has 5 cells"),
        (f"{CLEAN},0.7,0.1", "row 5: 'time' is missing"),
        (f"{CLEAN}3,0.7,0.1", "row 5: it repeats the label 3 of row 4"),
        (f"{CLEAN}4,0.7,0", "sd = 0 at row 5"),
        (f"{CLEAN}4,70%,0.1", "row 2: .* among percentages"),
        (f"{CLEAN}Total,2.6,0.1", "row 5: 'Total' marks a total"),
        (f"{CLEAN}\n{CLEAN}", "row 6: a second header"),
        (f"{HEADER}\nMen\n{ROWS}", "row 2: 'Men' stands among the rows"),
        (f"0,1,0.01\n{CLEAN}", "row 1: .* looks like data"),
        (f'{HEADER},note\n0,1,0.1,"open\n{ROWS}', "row 2: a quote"),
        ("group,value,se\na,0.5,0.1\nold men in rural areas,0.3,", "row 3: the standard error .* is missing"),
        ("time,value,se\n1,12.5%,1.1", "row 2: 'value' is in per cent, and 'se' is not"),
        ("value,lower,upper\n0.5,0.6,0.4", "row 2: the lower bound is not below"),
        ("value,lower,upper\n5,0.4,0.6", "row 2: the value lies outside its interval"),
        ("age,count,n\n50,1,10\n60,12,10", "count = 12 at row 3"),
        ("age,count,n\n50,0.3,10", "count = 0.3 at row 2"),
        ("age,count,n\n0-4,1,9\n05-Sep,2,9", "row 3: .* a date among ranges"),
        ("target,value,se\nalive,1,0.1\nAlive,2,0.1", "row 3: 'target' is 'Alive', but 'alive' in row 2"),
        ("family,value,se\nnormel,1,0.1", "row 2: Unknown family 'normel'. Did you mean 'normal'"),
        ("time,value\n1,0.5", "row 1: no column is the 'se'"),
        (ROWS, "row 1: no header"),
        (HEADER, "row 1: the header has no rows"),
        ("", "is empty"),
        ("<html><table>", "holds HTML"),
        (bytes(range(256)), "neither text"),
        (b"\xd0\xcf\x11\xe0 and more", "an old xls workbook"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_its_row_and_cause(read, table, cause):
    with pytest.raises(bc.InputError, match=f"survival.csv.*{cause}"):
        read(table)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": {"value": "valeu2"}}, "no column 'valeu2'.* Did you mean 'value'"),
        ({"columns": {"velue": "Hit"}}, "neither is a role. Did you mean 'value'"),
        ({"columns": ["value"]}, "Give a dict"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"name": "a/b"}, "cannot be saved"),
    ],
)
def test_wrong_arguments_are_refused(read, options, cause):
    with pytest.raises(bc.InputError, match=cause):
        read(CLEAN, **options)


def test_a_missing_file_is_met_with_its_neighbour(read, tmp_path):
    read(CLEAN)
    with pytest.raises(bc.InputError, match=r"does not exist\. Did you mean 'survival\.csv'"):
        bc.read_targets(tmp_path / "survivl.csv")
    with pytest.raises(bc.InputError, match="is a folder"):
        bc.read_targets(tmp_path)
