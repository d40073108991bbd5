"""Priors from tables and from study files."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import bayescal as bc
from bayescal.files.study.priors import read_study_priors
from bayescal.priors.space import ParameterSpace

RANGES = {"p.die": (0.02, 0.4), "hr": (1.2, 5)}


def words_of(priors):
    return {name: prior.words for name, prior in ParameterSpace(priors, None, False).summaries().items()}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "priors.csv").write_text(text, encoding="utf-8")
        return bc.read_priors(tmp_path / "priors.csv")

    return read


@pytest.fixture
def study(tmp_path):
    return lambda text: read_study_priors(tomllib.loads(f"[priors]\n{text}")["priors"], tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "name,lower,upper\np.die,0.02,0.4\nhr,1.2,5\n",
        "Table 2. Priors\n\nParameter;Max;Min;Source\np.die;0,4;0,02;Trial\nhr;5;1,2;Expert\n\nNote: per year\n",
        '"lb"\t"ub"\n"p.die"\t0.02\t0.4\n"hr"\t1.2\t5\n',
        '"","name","lower","upper"\n"1","p.die",2%,40%\n"2","hr",1.2,5\n',
        ",p.die,hr\nlb,0.02,1.2\nub,0.4,5\n",
        "Parameter,Name,Base case,Lower bound,Upper bound\nRisk of death,p.die,0.1,0.02,0.4\nHazard ratio,hr,2,1.2,5\n",
        "name,type,lower,upper\np.die,probability,0.02,0.4\n# old,ratio,1,2\nhr,ratio,1.2,5\n",
    ],
)
def test_a_table_of_ranges_is_read_in_any_layout(read, text):
    assert read(text) == RANGES


def test_a_workbook_gives_its_sheet_of_priors(tmp_path):
    with pd.ExcelWriter(tmp_path / "inputs.xlsx") as book:
        pd.DataFrame({"name": ["y"], "lower": [1], "upper": [2]}).to_excel(book, sheet_name="targets")
        pd.DataFrame(RANGES, index=["lower", "upper"]).T.to_excel(book, sheet_name="Priors")
    assert bc.read_priors(tmp_path / "inputs.xlsx") == RANGES


def test_a_table_with_r_families_is_read(read):
    table = """parameter_name,dist_base_name,min,max,prior_sd,a,b,mean,sd,meanlog,sdlog,alpha,group
u,unif,0.2,0.9,0.2,NA,NA,NA,NA,NA,NA,NA,NA
t,truncnorm,0.4,0.8,0.1,0.4,0.8,0.5,0.1,NA,NA,NA,NA
c,lnorm,-Inf,Inf,200,NA,NA,1012,204,6.9,0.2,NA,NA
f,fixed,3,3,0,NA,NA,NA,NA,NA,NA,NA,NA
b,"Beta(2, 8)",NA,NA,NA,NA,NA,NA,NA,NA,NA,NA,NA
s1,dirichlet,NA,NA,NA,NA,NA,NA,NA,NA,NA,2,stage
s2,dirichlet,NA,NA,NA,NA,NA,NA,NA,NA,NA,3,stage
"""
    assert words_of(read(table)) == {
        "u": "uniform from 0.2 to 0.9",
        "t": "normal(mean=0.5, sd=0.1, lower=0.4, upper=0.8)",
        "c": "lognormal(meanlog=6.9, sdlog=0.2)",
        "f": "fixed at 3",
        "b": "beta(shape1=2, shape2=8)",
        **dict.fromkeys(["s1", "s2"], "dirichlet(alpha=[2, 3]) for s1, s2"),
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,lower,upper\na,2,1\n", "row 2: a: lower is 2.0, above"),
        ("name,lower,upper\na,0,1\na,0,2\n", "row 3: 'a' has a prior already"),
        ("name,lower,upper\na,0,1\nb,,\n", "row 3: b: it has no numbers"),
        ("lower,upper,source\n0,1,Trial\n", "no column is known to hold the parameters' names"),
        ("name,lower,upper\na,0,\n", "lower= and upper="),
        ("name,lower,upper\na,0,5,1\n", "more numbers than the header"),
        ("name;lower;upper\na;1;1.500\n", "ambiguous"),
        ("name,lower (%),upper (%)\na,2,40\n", "no header"),
        ("name,mean,sd,lower,upper\na,1,0.2,0,2\n", "no family"),
        ("name,family,lower,upper\na,beta,0.1,0.4\n", "lower95 and upper95"),
        ("name,family,alpha,beta\na,gamma,2,4\n", "shape= and rate="),
        ("name,family,mean,sd,meanlog,sdlog\na,lnorm,6.9,0.2,6.9,0.2\n", "its mean is 6.9, but"),
        ("name,family,alpha\na,dirichlet,2\nb,dirichlet,3\n", "'group'"),
    ],
)
def test_a_wrong_or_ambiguous_table_is_refused(read, text, words):
    with pytest.raises(bc.InputError, match=words):
        read(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,lower,upper\na,0,1\nb,1,2\nTotal,1,3\n", "adds up the others"),
        ("name,lower,upper,transform\na,1,100,log\n", "'transform' was not read"),
        ("name,family,mean,sd,lower,upper\na,normal,10,1,8.04,11.96\n", "look like its 95% interval"),
    ],
)
def test_a_doubtful_table_gives_a_warning(read, text, words):
    with pytest.warns(bc.CalibrationWarning, match=f"prior-file: .*{words}"):
        read(text)


def test_a_study_takes_every_kind_of_prior(study, read, tmp_path):
    read("name,lower,upper\np.die,0.02,0.4\n")
    pd.DataFrame(np.random.default_rng(0).normal(size=(500, 2)), columns=["d", "e"]).to_csv(tmp_path / "draws.csv")
    entries = """file = "priors.csv"
l = { family = "log-uniform", lower = 0.01, upper = 10 }
t = { family = "triangular", min = 1, mode = 2, max = 5 }
k = { family = "poisson", lambda = 2, lower = 1 }
i = { family = "integer", lower = 1, upper = 4 }
"a, b" = { family = "dirichlet", alpha = [1, 3] }
walk = { family = "multivariate_normal", names = ["m", "n"], mean = [7, 8], cov = [[1, 0.5], [0.5, 1]] }
"d, e" = { family = "from_draws", file = "draws.csv" }
"""
    means = {name: prior.mean for name, prior in ParameterSpace(study(entries), None, False).summaries().items()}
    assert [means.pop("d"), means.pop("e")] == pytest.approx([0, 0], abs=0.2)
    exact = {"p.die": 0.21, "l": 9.99 / np.log(1000), "t": 8 / 3, "k": 2 / -np.expm1(-2), "i": 2.5}
    assert means == pytest.approx({**exact, "a": 0.25, "b": 0.75, "m": 7, "n": 8})
    assert read_study_priors("priors.csv", tmp_path) == {"p.die": (0.02, 0.4)}


@pytest.mark.parametrize(
    "entry",
    [
        '"normal", meanlog = 6.9, sdlog = 0.2',
        '"lognormal", logmean = 6.9, logsd = 0.2',
        '"normal", mean = 1, var = 4',
        '"gamma", shape1 = 2, shape2 = 3',
        '"logitnormal", mean = 0.5, sd = 0.1',
        '"invgamma", shape = 2, scale = 3',
    ],
)
def test_no_hint_leads_to_another_meaning(study, entry):
    with pytest.raises(bc.InputError) as caught:
        study(f"x = {{ family = {entry} }}")
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(("family", "spread"), [("dnorm", "sd"), ("dlnorm", "sdlog")])
def test_a_spread_that_bugs_reads_as_a_precision_must_be_named(read, family, spread):
    with pytest.raises(bc.InputError, match=f"precision in BUGS.*as {spread} = 0.25"):
        read(f'name,prior\nx,"{family}(0, 0.25)"\n')
    assert f"{spread}=0.25" in words_of(read(f'name,prior\nx,"{family}(0, {spread} = 0.25)"\n'))["x"]


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ("name,value,lower,upper\nx,5,0,1\n", "the value 5 lies outside"),
        ("name,family,sd,lower,upper\nx,uniform,0.01,0,1\n", "no use for its .?sd"),
    ],
)
def test_a_row_that_contradicts_itself_is_remarked_on(read, text, remark):
    with pytest.warns(bc.CalibrationWarning, match=remark):
        assert read(text) == {"x": (0, 1)}
