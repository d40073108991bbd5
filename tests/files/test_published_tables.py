"""Tables laid out as registries, agencies and other calibration tools publish them. The numbers are invented."""

import ast
import re
import warnings

import numpy as np
import pytest
from scipy import stats

import bayescal as bc
from bayescal.files.study.reader import open_study
from bayescal.files.tables.options import Options

NAN, Z = np.nan, 1.959964

GBD = "measure_name,location_id,location_name,sex_id,sex_name,age_id,age_name,metric_name,year,val,upper,lower\n"
GBD += "".join(
    f"Deaths,7,Ruritania,{code},{sex},{band},{age},{metric},2019,{value * scale},{value * scale * 1.25},"
    f"{value * scale * 0.75}\n"
    for code, sex, shift in ((1, "Male", 0), (2, "Female", 4), (3, "Both", 2))
    for band, age, value in ((8, "15-49 years", 8 + shift), (9, "50+ years", 40 + shift), (22, "All ages", 20 + shift))
    for metric, scale in (("Rate", 1), ("Number", 16))
)
WONDER = (
    '"Notes"\t"Sex"\t"Sex Code"\t"Ten-Year Age Groups"\t"Ten-Year Age Groups Code"\tDeaths\tPopulation\tCrude Rate\n'
    '\t"Female"\t"F"\t"1-4 years"\t"1-4"\tSuppressed\t50000\tSuppressed\n'
    '\t"Female"\t"F"\t"5-14 years"\t"5-14"\t12\t80000\tUnreliable\n'
    '\t"Female"\t"F"\t"15-24 years"\t"15-24"\t35\t70000\t50.0\n'
    '\t"Female"\t"F"\t"Not Stated"\t"NS"\t11\tNot Applicable\tNot Applicable\n'
    '"Total"\t"Female"\t"F"\t\t\t63\t200000\t31.5\n'
    '"---"\n"Dataset: Made up, 2010-2012"\n"Title"\n"---"\nMessages:\n"1. Rows, 2, 3 are hidden."\n"2"\n'
)
TWO_RATES = (
    "Year,Year Code,Deaths,Population,Crude Rate,Crude Rate Standard Error,Age Adjusted Rate,"
    "Age Adjusted Rate Lower 95% Confidence Interval,Age Adjusted Rate Upper 95% Confidence Interval\n"
    "2010,2010,50,100000,50.0,7.1,44,34,54\n2011,2011,60,100000,60.0,7.7,52,40,64\n---,,,,,,,,\nHelp,,,,,,,,\n"
)
SEER = (
    ",Male and female,,,Male,,,Female,,\n,Rate,Count,Pop,Rate,Count,Pop,Rate,Count,Pop\n"
    '00 years,5,10,"200,000",6,6,"100,000",4,4,"100,000"\n01-04 years,2,16,"800,000",2,9,"400,000",2,7,"400,000"\n'
    "Unknown,~,0,0,~,0,0,~,0,0\n"
)
WHO = (
    "country,iso3,year,e_pop_num,e_prev_50,e_prev_50_lo,e_prev_50_hi,e_mort,e_mort_lo,e_mort_hi\n"
    "Ruritania,RUR,2010,9000,60,50,70,6,4,8\nRuritania,RUR,2011,9100,55,46,64,5,4,6\nElbonia,ELB,2010,70,0,0,0,1,0,2\n"
)
GHO = (
    "IndicatorCode,Indicator,Location,Period type,Period,Dim1,Dim1ValueCode,FactValueNumeric,FactValueNumericLow,"
    "FactValueNumericHigh,Value\n"
    "X1,smoking,Ruritania,Year,2020,Male,SEX_MLE,30.25,25.25,35.25,30.3 [25.3-35.3]\n"
    "X1,smoking,Ruritania,Year,2020,Female,SEX_FMLE,10.5,8.5,12.5,10.5 [8.5-12.5]\n"
    "X1,smoking,Ruritania,Year,2020,Both sexes,SEX_BTSX,20,17,23,20.0 [17.0-23.0]\n"
)
UNAIDS = "Indicator,Unit,Subgroup,Area,Time Period,Source,Data value,Formatted\n" + "".join(
    f"hiv,Number,All ages {end}estimate,Ruritania,{year},Report,{value + shift},{value + shift}\n"
    for year, value in ((2010, 500), (2011, 600))
    for end, shift in (("", 0), ("lower ", -100), ("upper ", 100))
)
ONS = (
    "Table 3: Deaths by sex\nThis worksheet contains one table.\n"
    "Year,Males,Lower confidence limit,Upper confidence limit,Females,Lower confidence limit,Upper confidence limit\n"
    "2020,12,10,14,8,7,9\n2021,[x],[x],[x],9,7,11\n"
)
IMABC = (
    "target_groups,target_names,targets,current_lower_bounds,current_upper_bounds,stopping_lower_bounds,"
    "stopping_upper_bounds\nsize,small,0.6,0,1,0.5,0.7\nsize,large,0.1,0,1,0.05,0.15\nrisk,all,2,0,9,1,3\n"
)
HPV = "year,name,age,sex,genotype,value\n2020,cancers,0,female,total,0\n2020,cancers,30,female,total,41.5\n"
DAILY = "date,new_tests_done,new_admitted\n2020-03-01,7,0\n2020-03-02,12,2\n"
WEIGHTED = "age,value,se,Weight\n50,0.5,0.1,100\n60,0.7,0.2,25\n"


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        """The targets, and the texts of the warnings."""
        (tmp_path / "data.csv").write_text(content, "utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            targets = bc.read_targets(tmp_path / "data.csv", **options)
        return targets, " ".join(str(each.message) for each in caught)

    return read_content


@pytest.fixture
def study(tmp_path):
    def read_study(content, targets):
        (tmp_path / "data.csv").write_text(content, "utf-8")
        text = f'{targets}\n[simulator]\npython = "model.py:run"\n[priors]\na = [0, 1]\n'
        (tmp_path / "study.toml").write_text(text, "utf-8")
        (tmp_path / "model.py").write_text("def run(params):\n    return {}\n", "utf-8")
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            open_study(tmp_path / "study.toml") as opened,
        ):
            return dict(opened.problem.targets), " ".join(str(each.message) for each in caught)

    return read_study


def normal(observed, sd, index=None):
    return bc.targets.Normal, {"observed": observed, "sd": sd}, index


def poisson(observed, exposure, index=None):
    return bc.targets.Poisson, {"observed": observed, "exposure": exposure}, index


def interval(low, high, index=None):
    return bc.targets.Interval, {"low": low, "high": high}, index


def assert_targets(found, expected):
    assert list(found) == list(expected)
    for target, (kind, numbers, index) in zip(found.values(), expected.values(), strict=True):
        assert type(target) is kind
        for name, values in numbers.items():
            np.testing.assert_allclose(getattr(target, name), values, rtol=1e-6)
        assert index is None or target.index.tolist() == index


# Each case has the file, the options, the targets, and a part of the warning if there is one.
READINGS = {
    "gbd": (
        GBD,
        {"where": {"sex_name": "female", "metric_name": "Rate", "age_id": [8, 9]}},
        {"data": normal([12, 44], [3 / Z, 11 / Z], [("15-49 years", 2019), ("50+ years", 2019)])},
    ),
    "wonder": (WONDER, {}, {"data": poisson([NAN, 12, 35, NAN], [5e4, 8e4, 7e4, NAN])}, "'Total'.*'Suppressed'"),
    "a level with a decimal": (
        "year,value,Lower 99.8% CI,Upper 99.8% CI\n2010,5,4,6\n",
        {},
        {"data": normal([5], [1 / stats.norm.ppf(0.999)])},
    ),
    "a level with a decimal, in one cell": (
        "year,Estimate (97.5% CI)\n2010,5 (4 to 6)\n",
        {},
        {"data": normal([5], [1 / stats.norm.ppf(0.9875)])},
    ),
    "groups named low, mid and high": (
        "group,cases,n,prevalence\nlow,10,100,0.1\nmid,20,100,0.2\nhigh,30,100,0.3\n",
        {},
        {"data": (bc.targets.Binomial, {"observed": [10, 20, 30]}, ["low", "mid", "high"])},
    ),
    "bounds named low and high": (
        "group,value\nlow,1\nmid,2\nhigh,3\n",
        {},
        {"data": normal([2], [1 / Z])},
        "If they are groups",
    ),
    "n that is no count": (
        "age,prevalence,n,population\n50,0.12,500,100000\n",
        {"family": "binomial"},
        {"data": (bc.targets.Binomial, {"observed": [500]}, [50])},
        "does not give 'prevalence'.*ignore",
    ),
    "n that is no count, mended": (
        "age,prevalence,n,population\n50,0.12,500,100000\n",
        {"family": "binomial", "columns": {"ignore": "population"}},
        {"data": (bc.targets.Binomial, {"observed": [60], "n": [500]}, [50])},
        "rounded",
    ),
    "n that is a count": (
        "age,rate,n,person-years\n50,4.9,49,10030\n60,12,118,9900\n",
        {},
        {"data": poisson([49, 118], [10030, 9900])},
    ),
    "per cent across the columns": (
        "region,15-24 (%),25-34 (%)\nNorth,12.5,20\nSouth,11,19\n",
        {"sd": "10%"},
        {"data": normal([0.125, 0.2, 0.11, 0.19], [0.0125, 0.02, 0.011, 0.019])},
        "per cent|percent",
    ),
    "a row that is commented out": (
        "age,value,se\n50-59,0.2,0.02\n#60-69,0.3,0.02\n70-79,0.4,0.02\n",
        {},
        {"data": normal([0.2, 0.4], [0.02, 0.02], ["50-59", "70-79"])},
        "taken for a comment",
    ),
    "a first row that is withheld": (
        "age,value,se\n0-4,[x],[x]\n5-9,0.2,0.01\n10-14,0.3,0.01\n",
        {},
        {"data": (bc.targets.Normal, {"observed": [NAN, 0.2, 0.3]}, ["0-4", "5-9", "10-14"])},
        "missing",
    ),
    "quantiles without a point": ("year,value,p2_5,p97_5\n2010,5,4,6\n", {}, {"data": normal([5], [1 / Z])}),
    "a level in brackets": (
        "year,value,Lower CI (99.8%),Upper CI (99.8%)\n2010,5,4,6\n",
        {},
        {"data": normal([5], [1 / stats.norm.ppf(0.999)])},
    ),
    "two counts": ("age,cases,deaths,person_years\n50,9,2,100\n", {}, {"data": poisson([9], [100])}, "'deaths' not"),
    "an editor's comment": (
        "group,value,se\nSmokers,0.2,0.01\n# Quitters,0.6,0.01\n",
        {},
        {"data": normal([0.2], [0.01])},
        "taken for a comment",
    ),
    "ages under Index": (
        ",Index,value,se\n0,60,0.2,0.01\n1,50,0.6,0.01\n",
        {},
        {"data": normal([0.2, 0.6], [0.01, 0.01])},
        "'Index' was taken for row numbers",
    ),
    "crude rate": (TWO_RATES, {"columns": {"value": "Crude Rate"}}, {"data": normal([50, 60], [7.1, 7.7])}),
    "adjusted rate": (
        TWO_RATES,
        {"columns": {"value": "Age Adjusted Rate"}},
        {"data": normal([44, 52], [10 / Z, 12 / Z], [2010, 2011])},
    ),
    "counts beside rates": (TWO_RATES, {"family": "poisson"}, {"data": poisson([50, 60], 1e5)}),
    "seer": (
        SEER,
        {"where": {"target": ["Male", "Female"]}},
        {
            "Male": poisson([6, 9, NAN], [1e5, 4e5, 0], ["00 years", "01-04 years", "Unknown"]),
            "Female": poisson([4, 7, NAN], [1e5, 4e5, 0]),
        },
    ),
    "one of the groups": (
        SEER,
        {"name": "Male and female"},
        {"Male and female": poisson([10, 16, NAN], [2e5, 8e5, 0])},
    ),
    "two rows of headings": (
        ",Lung,,,,Liver,,,\n,Men,,Women,,Men,,Women,\nYear,Rate,SE,Rate,SE,Rate,SE,Rate,SE\n2000,8,1,7,2,6,3,5,4\n",
        {},
        {
            "Lung Men": normal(8, 1),
            "Lung Women": normal(7, 2),
            "Liver Men": normal(6, 3),
            "Liver Women": normal(5, 4, [2000]),
        },
    ),
    "who": (
        WHO,
        {"where": {"country": "Ruritania"}, "columns": {"value": ["e_prev_50", "e_mort"]}},
        {"e_prev_50": normal([60, 55], [10 / Z, 9 / Z], [2010, 2011]), "e_mort": normal([6, 5], [2 / Z, 1 / Z])},
    ),
    "a column by the target's name": (
        WHO,
        {"where": {"iso3": "RUR", "year": range(2011, 2012)}, "name": "e_mort"},
        {"e_mort": normal([5], [1 / Z])},
    ),
    "no bounds of another column": (
        WHO,
        {"where": {"country": "Ruritania"}, "columns": {"value": "e_pop_num"}, "sd": 50},
        {"data": normal([9000, 9100], 50)},
    ),
    "gho": (GHO, {"where": {"Dim1": ["Male", "Female"]}}, {"smoking": normal([30.25, 10.5], [5 / Z, 2 / Z])}),
    "bounds by a last letter": (
        "DIM_TIME,RATE_N,RATE_NL,RATE_NU\n2010,5,4,6\n2011,7,5,9\n",
        {},
        {"data": normal([5, 7], [1 / Z, 2 / Z], [2010, 2011])},
    ),
    "bounds in brackets": (
        "Entity,Year,Cases (Central estimate),Cases (Lower bound),Cases (Upper bound)\nRuritania,2010,5,4,6\n",
        {},
        {"data": normal([5], [1 / Z])},
    ),
    "an interval in the cell": ("Year,Value\n2010,1 200 [1 000 - 1 400]\n", {}, {"data": normal([1200], [200 / Z])}),
    "unaids": (UNAIDS, {}, {"hiv": normal([500, 600], 100 / Z, [("All ages", 2010), ("All ages", 2011)])}),
    "years across": (
        "Country,2010,2010_lower,2010_upper,2011,2011_lower,2011_upper\nRuritania,5,4,6,7,5,9\nElbonia,<1,<1,<1,2,1,3\n",
        {"where": {"Country": "Ruritania"}},
        {"data": normal([5, 7], [1 / Z, 2 / Z], [2010, 2011])},
    ),
    "bare years across": (
        "Place,2010,2011,2012\nRuritania,5,7,9\n",
        {"sd": 1, "where": {"year": [2010, 2012]}},
        {"data": normal([5, 9], 1, [2010, 2012])},
    ),
    "ages across": (
        "Week,Under 15,15 to 64,65+,All ages\n1,1,4,9,14\n",
        {"family": "poisson", "where": {"age group": ["Under 15", "65+"]}},
        {"data": poisson([1, 9], 1, [(1, "Under 15"), (1, "65+")])},
    ),
    "ons": (
        ONS,
        {"columns": {"value": ["Males", "Females"]}},
        {"Males": normal([12, NAN], [2 / Z, NAN]), "Females": normal([8, 9], [1 / Z, 2 / Z], [2020, 2021])},
        r"'\[x\]'",
    ),
    "imabc": (IMABC, {}, {"size": interval([0.5, 0.05], [0.7, 0.15], ["small", "large"]), "risk": interval(1, 3)}),
    "imabc's wider bounds": (
        IMABC,
        {"family": "interval", "columns": {"lower": "current_lower_bounds", "upper": "current_upper_bounds"}},
        {"size": interval(0, 1), "risk": interval(0, 9)},
    ),
    "a column for each sex": (
        "Age,Men,Women,Total\n50,3,4,7\n",
        {"family": "poisson", "where": {"target": ["Men", "Women"]}},
        {"Men": poisson(3, 1), "Women": poisson(4, 1)},
    ),
    "parts and their total": (
        "Year,Lung,Liver,Total\n2000,3,4,7\n",
        {"family": "poisson"},
        {"Lung": poisson(3, 1), "Liver": poisson(4, 1), "Total": poisson(7, 1)},
        "'Total' marks a total",
    ),
    "single ages across": ("Sex,50,60\nF,3,4\n", {"sd": 1}, {"data": normal([3, 4], 1, [("F", 50), ("F", 60)])}),
    "a label in two spellings": (
        "place,year,value,se\nRuritania.,1,5,1\nRURITANIA,2,6,1\nElbonia,1,7,1\n",
        {"where": {"place": "Ruritania"}},
        {"data": normal([5, 6], 1, [1, 2])},
    ),
    "min and max": ("name,Min,Max\nr0,1,3\npeak,20,40\n", {}, {"r0": interval(1, 3), "peak": interval(20, 40)}),
    "min and max around a value": ("age,mean,min,max\n5,2,1,3\n", {}, {"data": normal(2, 1 / Z)}, "95% interval"),
    "minutes": ("min,value,se\n5,2,1\n10,3,1\n", {}, {"data": normal([2, 3], 1, [5, 10])}),
    "quantiles": (
        "age,value,q5,q95\n5,2,1,3\n",
        {"columns": {"lower": "q5", "upper": "q95"}},
        {"data": normal(2, 0.607957)},
    ),
    "one sd for all": (HPV, {"sd": 2}, {"cancers": normal([0, 41.5], 2)}),
    "sd only where there is none": (
        "t,value,se\n1,-4,\n2,5,1\n3,6,0\n",
        {"sd": "10%"},
        {"data": normal([-4, 5, 6], [0.4, 1, 0.6])},
    ),
    "sd that is not needed": ("t,value,se\n2,5,1\n", {"sd": 3}, {"data": normal(5, 1)}, "sd was not used"),
    "an unknown header with a comma": (
        'Entity,Code,Year,"Falls in the home (per 1,000 people over 65)"\n'
        "Ruritania,RUR,2010,3.5\nRuritania,RUR,2011,4\n",
        {"sd": "10%"},
        {"data": normal([3.5, 4], [0.35, 0.4], [2010, 2011])},
    ),
    "counts across": (
        DAILY,
        {"family": "poisson"},
        {"new_tests_done": poisson([7, 12], 1), "new_admitted": poisson([0, 2], 1)},
    ),
    "outputs across": (
        "time,hiv.prev,hiv.n_infected\n2000,0.1,NA\n2001,0.2,500\n",
        {"sd": "10%"},
        {"hiv.prev": normal([0.1, 0.2], [0.01, 0.02]), "hiv.n_infected": normal([NAN, 500], [NAN, 50])},
    ),
    "a second count": ("day,cases,deaths\n1,9,1\n", {"family": "poisson"}, {"data": poisson(9, 1)}, "and 'deaths' not"),
    "the count that is asked for": (
        "day,cases,deaths\n1,9,1\n",
        {"family": "poisson", "name": "deaths"},
        {"deaths": poisson(1, 1)},
    ),
    "cumulative counts": ("day,cum_ill\n1,1\n2,5\n", {"family": "poisson"}, {"data": poisson([1, 5], 1)}, "cumulative"),
    "transposed": (
        "What,young,old\nestimate,2,5\nlower,1,3\nupper,3,7\n",
        {},
        {"young": normal(2, 1 / Z), "old": normal(5, 2 / Z)},
    ),
    "transposed, with its names last": (
        "young,old,Remark,What\n2,5,seen,mean\n1,3,seen,se\n",
        {},
        {"young": normal(2, 1), "old": normal(5, 3)},
    ),
    "dates across": (
        "Place,Lat,Long,1/22/20,1/23/20\nElbonia,3.5,7.5,1,2\nRuritania,9.5,7.5,3,4\n",
        {"family": "poisson", "where": {"Place": "Elbonia"}},
        {"data": poisson([1, 2], 1, ["2020-01-22", "2020-01-23"])},
    ),
    "a title above columns parted by spaces": (
        "Elbonia, Deaths (1x1), Version 6\n\n Age  Female  Male\n 0  10  12\n 1  3  4\n",
        {"family": "poisson"},
        {"Female": poisson([10, 3], 1, [0, 1]), "Male": poisson([12, 4], 1, [0, 1])},
    ),
    "relative survival": (
        "Month,N,Observed,SE Obs,Relative,SE Rel\n12,900,80%,1%,82%,2%\n",
        {"columns": {"value": "Relative"}},
        {"data": normal(0.82, 0.02)},
    ),
    "a column of levels": (
        "age,value,.lower,.upper,.width\n50,2,1,3,0.8\n60,2,1,3,0.95\n",
        {},
        {"data": normal([2, 2], [1 / 1.281552, 1 / Z])},
    ),
    "relative errors": ("age,estimate,RSE (%)\n1,3,10\n2,4,25\n", {}, {"data": normal([3, 4], [0.3, 1])}),
    "a margin of error": ("age,estimate,MOE\n1,3,1\n", {}, {"data": normal(3, 1 / Z)}, "half of a 95%"),
    "a margin with its level": ("age,estimate,MOE (90%)\n1,3,1\n", {}, {"data": normal(3, 1 / 1.644854)}),
    "quartiles": ("age,median (IQR)\n1,3 (2-4)\n", {"sd": 0.1}, {"data": normal(3, 0.1)}),
    "a range": ("age,mean (range)\n1,3 (2-4)\n", {}, {"data": normal(3, 1 / Z)}, "taken as a 95% interval"),
    "counts with their shares": ("age,n (%),py\n1,30 (15.0),200\n", {}, {"data": poisson(30, 200)}),
    "thousands": ("age,cases,Person-years ('000)\n1,30,2\n", {}, {"data": poisson(30, 2)}, "in thousands"),
    "a code for missing": ("value,se\n-999,1\n3,1\n", {}, {"data": normal([-999, 3], 1)}, "If it means missing"),
    "per cent in a name": ("target,value,se\nUse (%),30,1\n", {}, {"Use (%)": normal(30, 1)}, "must give per cent"),
    "dashes for units": ("who,value,se\n,-,-\na,1,1\nb,2,1\n", {}, {"data": normal([1, 2], 1, ["a", "b"])}),
    "a stray text among times": (
        "time,value,se\nabout 1,1,1\n2,1,1\n3,1,1\n",
        {},
        {"data": normal([1, 1, 1], 1, ["about 1", "2", "3"])},
        "all its labels are texts",
    ),
    "one header over both bounds": ("age,rate,90% CI,\n1,12,11,13\n", {}, {"data": normal(12, 1 / 1.644854)}),
    "sizes as labels": (
        "size,value,se\n6-9 mm,1,1\n10+ mm,2,1\n",
        {},
        {"data": normal([1, 2], 1, ["6-9 mm", "10+ mm"])},
    ),
    "descriptions as labels": ("Description,value,se\nb,1,1\na,2,1\n", {}, {"data": normal([1, 2], 1, ["b", "a"])}),
    "counts that may be rates": (
        "age,incidence,population\n1,12,9000\n",
        {"family": "poisson"},
        {"data": poisson(12, 9000)},
        "may be a rate",
    ),
    "transposed by age": (
        "Age,50,60\nCases,3,4\nPerson-years,10,20\n",
        {},
        {"data": poisson([3, 4], [10, 20], [50, 60])},
    ),
    **{
        f"labels under {header}": (
            f"{header},value,se\n{first}b,1,1\n{second}a,2,1\n",
            {},
            {"data": normal([1, 2], 1, ["b", "a"])},
        )
        for header, first, second in (
            (",index", "0,", "1,"),
            ("X", "", ""),
            ("No.,ID", "1,", "2,"),
            ("Population", "", ""),
        )
    },
    "labels after the numbers": ("value,se,who\n1,1,b\n2,1,a\n", {}, {"data": normal([1, 2], 1, ["b", "a"])}),
    "numbers under no header": (
        ",value,se\n50,1,1\n60,2,1\n",
        {},
        {"data": normal([1, 2], 1)},
        "taken for row numbers",
    ),
    "a label that is not repeated": (
        "sex,age,value,se\nF,50,1,1\n,60,2,1\n",
        {"where": {"sex": "F"}},
        {"data": normal([1], 1)},
        "row 3: 'sex' is empty",
    ),
}


@pytest.mark.parametrize("case", READINGS)
def test_each_layout_gives_its_numbers(read, case):
    content, options, expected, *told = READINGS[case]
    found, said = read(content, **options)
    assert_targets(found, expected)
    assert re.search(told[0], said) if told else not said


@pytest.mark.parametrize("case", [case for case in READINGS if READINGS[case][1] and "name" not in READINGS[case][1]])
def test_a_study_gives_the_same_options_for_a_whole_file_or_one_target(study, case):
    content, options, expected, *_ = READINGS[case]
    entry = f'{{ file = "data.csv", {Options(in_study=True).suggest(**options)} }}'
    assert_targets(study(content, f"targets = {entry}")[0], expected)
    name = list(expected)[-1]
    assert_targets(study(content, f'[targets]\n"{name}" = {entry}')[0], {name: expected[name]})


def test_a_target_may_still_be_named_file_or_sd(study):
    assert list(study("value,se\n1,1\n", '[targets]\nfile = "data.csv"\nsd = "data.csv"')[0]) == ["file", "sd"]
    found, said = study("value,se\n1,1\n", '[targets]\nfile = "data.csv"')
    assert list(found) == ["file"] and "the target is named 'file'" in said


def with_labels(*labels):
    return "group,value,se\n" + "".join(f'"{label}",{at + 1},1\n' for at, label in enumerate(labels))


@pytest.mark.parametrize(
    ("wide", "parts"),
    [
        *((total, ["Male", "Female"]) for total in ("Both sexes", "Both", "Persons", "Male and female", "BTSX", "T")),
        *((total, ["0-14", "15+"]) for total in ("All ages", "[All]", "Age-standardized", "Total", "Overall", "0-64")),
        ("All cancers excl. skin", ["Lung", "Liver"]),
        ("15-49 years", ["15-19 years", "20-24 years", "50-54 years"]),
        ("<5 years", ["0-6 days", "1-5 months", "2-4 years"]),
        ("70+", ["65-69", "70-74", "75 and over"]),
        ("Adults (15-49)", ["Children (0-14)", "Young people (15-24)"]),
        ("1975-2019", ["1975", "1976"]),
        ("2001-2003", ["2000-2002", "2003-2005"]),
        ("C00-C97", ["C18", "C50"]),
        ("United Kingdom", ["England", "Wales"]),
        ("Rate", ["Number"]),
        ("Women", ["Women 15-24", "Women 25-49"]),
        ("Adults", ["15-24", "25-49"]),
        ("2019", ["2019 Q1", "Q2 2019"]),
        ("15_49", ["15_24", "25_49"]),
        ("15plus", ["15-24", "65plus"]),
        ("2002 - 04", ["2001 - 03", "2003 - 05"]),
        ("a", ["f", "m"]),
        ("Y_LT15", ["Y_LT5", "Y5-14"]),
        ("Ambos sexos", ["Hombres", "Mujeres"]),
        ("North total", ["Leeds", "York"]),
    ],
)
def test_overlapping_strata_are_refused_with_the_rows_to_keep(read, wide, parts):
    table = with_labels(*parts[:1], wide, *parts[1:])
    with pytest.raises(bc.InputError, match="must not count twice") as caught:
        read(table)
    found, said = read(table, **remedies(str(caught.value))[0])
    assert found["data"].index.astype(str).tolist() == parts and not said
    assert "must not count twice" in read(table, columns={"index": "group"})[1]


@pytest.mark.parametrize(
    "labels",
    [
        ("0-5", "5-10", "10+"),
        ("North total", "South total"),
        ("Children", "Adults", "65+"),
        ("2018", "2019 Q1"),
        ("<1", "1-4", "5", ">5"),
        ("[0,5)", "[5,10)"),
        ("Men 15-49", "Women 15-49"),
        ("Drug A", "Drug B", "Both"),
        ("ALL", "AML", "CLL"),
        ("Lung", "All other sites"),
        ("Total hip replacement", "Resurfacing"),
        ("Low", "Average", "High"),
        ("2019-20", "2020-21"),
        ("01-2020", "02-2020"),
        ("Lower middle income", "Middle income", "Upper middle income"),
    ],
)
def test_strata_that_only_look_as_if_they_overlap_are_read(read, labels):
    found, said = read(with_labels(*labels))
    assert found["data"].index.tolist() == list(labels) and not said


def test_a_total_is_no_overlap_where_its_parts_are_not_fitted(read):
    assert not read("year,sex,value,se\n2000,Both,1,1\n2001,Male,2,1\n2001,Female,3,1\n")[1]
    assert not read("sex,value,se\nBoth,NA,NA\nMale,2,1\nFemale,3,1\n")[1]
    assert not read("sex,min,max\nBoth,1,2\nMale,1,2\n")[1]


def remedies(message):
    """Each group of options that a message spells out for Python."""
    one = r"\b(?:columns|where)=\{[^{}]*\}|\b(?:family|sd|name)=(?:'[^']*'|[\d.e-]*\d)"
    calls = [ast.parse(f"f({text})").body[0].value for text in re.findall(rf"(?:{one})(?:, (?:{one}))*", message)]
    return [{each.arg: ast.literal_eval(each.value) for each in call.keywords} for call in calls]


def toml_remedies(message):
    one = r'\b(?:columns|where) = \{[^{}]*\}|\b(?:family|sd|table) = (?:"[^"]*"|(?!0 at)[\d.e-]*\d)'
    return [
        dict(each.split(" = ", 1) for each in re.findall(one, text))
        for text in re.findall(rf"(?:{one})(?:, (?:{one}))*", message)
    ]


# Each needs a choice by the user, in a refusal or a warning.
IN_DOUBT = {
    "gbd": GBD,
    "two rates": TWO_RATES,
    "seer": SEER,
    "who": WHO,
    "gho": GHO,
    "ons": ONS,
    "a value of 0": HPV,
    "counts across": DAILY,
    "weights": WEIGHTED,
    "no errors": "age,value\n50,0.2\n60,0.3\n",
    "no denominator": "stage,cases\nI,30\nII,20\n",
    "either family": "age,cases,population\n50,3,1000\n",
    "bounds alone": "age,lower,upper\n50,3,4\n",
    "min and max": "age,mean,min,max\n5,2,1,3\n",
    "lopsided": "value,lower,upper\n2,1.5,6\n",
    "adjusted counts": "age,deaths,person-years\n50,10.5,1000\n60,0.5,900\n",
    "sd beside n": "time,mean,sd,n\n1,3,1,50\n",
    "an unknown value": "time,Hit,se\n1,3,1\n",
    "a repeated label": "time,value,se\n1,3,1\n1,4,1\n",
    "a total by its code": "site,label,cases,py\n0,All sites,9,10\n1,Lung,4,10\n",
    "a total by its sum": "sex,cases,py\n0,300,2500\n1,100,1000\n2,200,1500\n",
    "a total of regions": "region,cases,py\nRuritania,600,9\nNorth,100,1\nSouth,200,1\nWest,300,1\n",
    "bands in two columns": "age_min,age_max,value,se\n15,49,1,1\n15,24,2,1\n",
    "two joined columns": "age,Men (95% CI),Women (95% CI)\n50,2 (1 to 3),5 (3 to 7)\n",
    "two columns of names": "outcome,measure,value,se\na,x,1,1\nb,y,2,1\n",
    "a column of persons": "Year,Persons,Males,Females\n2000,7,3,4\n",
    "a total as a target": "target,count,n\na,1,10\nb,2,10\nTotal,3,20\n",
    "unreliable rates": "age,Deaths,Population,Rate,SE\n1,5,9000,Unreliable,2\n2,50,9000,555,70\n",
    "quartiles": "age,median,IQR lower,IQR upper\n1,3,2,4\n",
    "a range": "age,mean,range low,range high\n1,3,2,4\n",
    "an error of a logarithm": "HR,logHR,se\n2,0.69,0.2\n",
    "an error rounded to 0": "age,Rate,SE,Count,Population\n1,0.0,0.0,0,90000\n2,10,3,9,90000\n",
    "a part below its whole": "cause,deaths,py\nCancer,50,900\nof which lung,20,900\n",
    "two levels": "age,value,lower_80,upper_80,lower_95,upper_95\n50,2,1.5,2.5,1,3\n",
    "shares of n": "age,percent,n\n1,12.5,200\n2,20,100\n",
    "a whole rate": "age,rate per 100000,py\n1,12,200000\n",
    "two breakdowns": "by,group,value,se\nSex,Male,1,1\nSex,Female,2,1\nRegion,North,1,1\nRegion,South,2,1\n",
    "sexes and ages": "group,count,n\nMale,10,100\nFemale,20,100\n18-49,12,120\n50+,18,80\n",
    "a prior's distribution": "target,mean,se,distribution\na,0.5,0.1,beta\n",
    "row names": ",value,se\n50,1,1\n60,2,1\n",
}


def follow(attempt, parse, given, steps=5):
    """Follow every remedy of every refusal, and then of the warnings. Returns how many ways led to targets."""
    assert steps, f"The remedies go round in circles, at {given}."
    try:
        message, refused = attempt(given)[1], False
    except bc.InputError as error:
        message, refused = str(error), True
    options = [each for each in parse(message) if given | each != given]
    assert options or not refused, f"With {given}, nothing is suggested: {message}"
    if refused:
        return sum(follow(attempt, parse, given | each, steps - 1) for each in options)
    for each in options:
        attempt(given | each)
    return 1 + len(options)


@pytest.mark.parametrize("case", IN_DOUBT)
def test_every_remedy_works_when_it_is_followed(read, study, case):
    def in_python(options):
        return read(IN_DOUBT[case], **options)

    def in_study(options):
        entries = "".join(f", {key} = {value}" for key, value in options.items())
        return study(
            IN_DOUBT[case], f'targets = {{ file = "data.csv"{entries} }}' if options else 'targets = "data.csv"'
        )

    try:
        message = in_python({})[1]
    except bc.InputError as error:
        message = str(error)
    assert remedies(message)
    assert follow(in_python, remedies, {}) == follow(in_study, toml_remedies, {})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("age,mean (SD)\n1,3 (2)\n", "spread among people"),
        ("age\tvalue\tse\n1\t2.500\t1\n2\t5\t1\n", "decimal"),
        ("age,mean,sd,n,population\n50,120,15,500,100000\n", "spread"),
        ("time,value,se\n#DIV/0!,1,1\n2,1,1\n", "row 2: .* a spreadsheet's error"),
    ],
)
def test_cells_that_would_be_misread_are_refused(read, content, cause):
    with pytest.raises(bc.InputError, match=cause):
        read(content)


def test_shares_of_n_become_counts_and_whole_rates_do_not(read):
    found, said = read(IN_DOUBT["shares of n"], family="binomial")
    assert found["data"].observed.tolist() == [25, 20] and "rounded" in said
    with pytest.raises(bc.InputError, match="If it is a rate") as caught:
        read(IN_DOUBT["a whole rate"], family="poisson")
    assert read(IN_DOUBT["a whole rate"], **remedies(str(caught.value))[0])[0]["data"].observed.tolist() == [12]


def test_weights_act_only_with_a_warning_or_by_the_users_word(read):
    found, said = read(WEIGHTED)
    assert found["data"].weight.tolist() == [100, 25] and "'Weight', from 25 to 100" in said
    for role, weights in (("weight", [100, 25]), ("ignore", [1, 1])):
        found, said = read(WEIGHTED, columns={role: "Weight"})
        assert found["data"].weight.tolist() == weights and not said


def test_adjusted_counts_have_the_poisson_likelihood_unrounded(read):
    found, said = read(IN_DOUBT["adjusted counts"], family="poisson")
    problem = bc.Problem(lambda p: {"data": [p["rate"]] * 2}, {"rate": (0, 1)}, found)
    # As a function of its mean, the Poisson likelihood is a gamma density.
    expected = stats.gamma.logpdf([10, 9], [11.5, 1.5]).sum()
    assert problem.log_likelihood({"rate": 0.01}) == pytest.approx(expected) and "not a whole number" in said
    with pytest.raises(bc.InputError, match="If it is a rate"):
        read("age,rate,py\n50,2.5,1000\n", family="poisson")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"sd": sd}, "Give a number above 0") for sd in (0, -1, NAN, True, "ten", "0%", [1, 2])),
        ({"sd": 1, "family": "poisson"}, "has no sd"),
        ({"sd": 1, "family": "lognormal"}, "is relative"),
        ({"where": "Elbonia"}, "Give headers with the entries"),
        ({"where": {"country": []}}, "Give an entry or a list"),
        ({"where": {"contry": "Elbonia"}}, "no column 'contry'.* Did you mean 'country'"),
        ({"where": {"country": ["Elbonia", "Ruritana"]}}, "Did you mean 'Ruritania'"),
        ({"where": {"country": "Elbonia", "year": 2011}}, "no row with all .* '2010'"),
    ],
)
def test_wrong_options_are_refused(read, options, cause):
    with pytest.raises(bc.InputError, match=cause):
        read(WHO, **options)
