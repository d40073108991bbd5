"""Files that R itself saves."""

import subprocess

import numpy as np
import pytest

import bayescal as bc

pytestmark = pytest.mark.filterwarnings("error::bayescal.CalibrationWarning")

SCRIPT = """
surv <- data.frame(time = 1:3, value = c(0.95, NA, 0.81), se = c(0.012, NA, 0.02))
cases <- data.frame(group = factor(c("old", "young"), c("young", "old")), count = c(3L, 4L), n = c(10L, 20L))
for (packing in c("gzip", "bzip2", "xz")) saveRDS(surv, paste0(packing, ".rds"), compress = packing)
saveRDS(surv, "unpacked.rds", compress = FALSE)
saveRDS(surv, "ascii.rds", ascii = TRUE)
saveRDS(surv, "version2.rds", version = 2)
saveRDS(as.matrix(surv), "matrix.rds")
saveRDS(as.list(surv), "columns.rds")
saveRDS(structure(surv, class = c("tbl_df", "tbl", "data.frame")), "tibble.rds")
saveRDS(data.frame(lapply(surv, as.character)), "text.rds")
save(surv, file = "lone.RData")
write.csv(surv, "write.csv")
write.csv2(surv, "write2.csv")
write.table(surv, "table.tsv", sep = "\t", quote = FALSE)

targets <- list(Surv = surv, Cases = cases)
helper <- compiler::cmpfun(function(x) x + 1)
label <- "wave 2"
save(targets, helper, label, file = "list.RData")
saveRDS(targets, "list.rds")
local({Surv <- surv; Cases <- cases; save(Surv, Cases, file = "objects.RData")})
saveRDS(targets["Surv"], "one.rds")

saveRDS(data.frame(date = as.Date("2024-02-29"), count = 1, n = 9), "dates.rds")
saveRDS(list(surv, cases), "unnamed.rds")
saveRDS(helper, "function.rds")
saveRDS(data.frame(time = 1:2, count = c(1, 12), n = 10), "wrong.rds")
saveRDS(list(time = 1:1e9, value = 1), "sequence.rds")
saveRDS(rep("a", 1.1e6), "texts.rds")
"""


@pytest.fixture(scope="module")
def saved(program, tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    subprocess.run([program("Rscript"), "-"], input=SCRIPT, text=True, cwd=folder, check=True)
    return folder


def assert_is_survival(target):
    assert target.index.tolist() == [1, 2, 3]
    np.testing.assert_array_equal([target.observed, target.sd], [[0.95, np.nan, 0.81], [0.012, np.nan, 0.02]])


def test_a_lone_table_in_each_form_takes_its_files_name(saved):
    kinds = ("gzip", "bzip2", "xz", "unpacked", "ascii", "version2", "matrix", "columns", "tibble", "text")
    for file in (*(f"{kind}.rds" for kind in kinds), "lone.RData", "write.csv", "write2.csv", "table.tsv"):
        ((name, target),) = bc.read_targets(saved / file).items()
        assert name == file.split(".")[0]
        assert_is_survival(target)


def test_a_list_or_a_workspace_gives_several_targets(saved):
    for file in ("list.RData", "list.rds", "objects.RData"):
        found = bc.read_targets(saved / file)
        assert list(found) == ["Surv", "Cases"]
        assert_is_survival(found["Surv"])
        assert (found["Cases"].index.tolist(), found["Cases"].n.tolist()) == (["old", "young"], [10, 20])
    assert list(bc.read_targets(saved / "one.rds")) == ["Surv"]
    assert bc.read_targets(saved / "dates.rds")["dates"].index.tolist() == ["2024-02-29"]


def test_what_cannot_be_a_target_is_refused(saved):
    causes = {
        "unnamed": "name each table",
        "function": "holds no table",
        "wrong": "count = 12 at row 2",
        "sequence": "too large",
        "texts": "too large",
    }
    for name, cause in causes.items():
        with pytest.raises(bc.InputError, match=f"{name}.rds.*{cause}"):
            bc.read_targets(saved / f"{name}.rds")
