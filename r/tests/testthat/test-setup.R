test_that("without the Python side, the error says what to type", {
  before <- Sys.getenv("BAYESCAL_PYTHON")
  on.exit(Sys.setenv(BAYESCAL_PYTHON = before))
  Sys.setenv(BAYESCAL_PYTHON = tempfile())
  expect_error(calibrate(line, line_priors, line_targets), "bayescal::setup_python(", fixed = TRUE)
  expect_false(has_python())
})

test_that("a source is a folder, a wheel or a git URL", {
  expect_identical(requirement("https://example.org/a.git"), "git+https://example.org/a.git")
  expect_identical(requirement("git@example.org:us/a.git"), "git+ssh://git@example.org/us/a.git")
  expect_error(setup_python(tempdir()), "pyproject.toml")
})

test_that("Python starts without the system's library folders that R puts first", {
  path <- "/usr/lib/R/lib:/usr/lib/x86_64-linux-gnu:/usr/lib64:/opt/python/lib"
  expect_identical(without_system_folders(path), "/usr/lib/R/lib:/opt/python/lib")
})
