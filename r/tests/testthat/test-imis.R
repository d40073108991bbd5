needs_python()

test_that("a script whose prior is no product of marginals gets its posterior and evidence", {
  # Two ordered uniforms. The smaller is Beta(1, 2), and the data make it Beta(7, 6).
  sample.prior <- function(n) t(apply(matrix(runif(2 * n), n), 1L, sort)) # nolint: object_name_linter.
  prior <- function(x) 2 * (x[, 1] > 0 & x[, 1] < x[, 2] & x[, 2] < 1)
  likelihood <- function(x) dbinom(6, 10, rowSums(x[, 1:2]) - x[, 2])
  found <- IMIS(B = 500, B.re = 3000, number_k = 20, D = 0, seed = 1)
  expect_identical(dim(found$resample), c(3000L, 2L))
  expect_true(all(prior(found$resample) > 0))
  expect_moments(found$resample[, 1], 7 / 13, sqrt(42 / 169 / 14), found$fit$ess)
  expect_lt(abs(found$stat[, "MargLike"] - log(2 * choose(10, 6) * beta(7, 6))), 0.1)
})

test_that("the classic form makes the original's stages", {
  sample.prior <- function(n) rgamma(n, 2, 3) # nolint: object_name_linter.
  prior <- function(x) dgamma(x, 2, 3)
  likelihood <- function(x) dpois(70, 40 * x)
  expect_warning(found <- IMIS(100, 3000, 5, 0, classic = TRUE, seed = 1), "number_k")
  expect_identical(dim(found$stat), c(5L, 6L))
  expect_length(found$center, 4L)
  expect_lt(abs(found$fit$runs - (9 + 5) * 100), 10)
  expect_moments(found$resample, 72 / 43, sqrt(72) / 43, found$fit$ess)
})

test_that("a script's mistakes are named", {
  sample.prior <- function(n) matrix(runif(2 * n), n) # nolint: object_name_linter.
  prior <- function(x) dunif(x[, 1]) * dunif(x[, 2])
  expect_error(IMIS(), "finds no likelihood")
  likelihood <- function(x) sum(x)
  expect_error(IMIS(), "one number for each row")
  likelihood <- function(x) -rowSums(x^2)
  expect_error(IMIS(), "log_likelihood")
})

test_that("a prior's formula may be negative beyond its bounds, and its columns' names may have names", {
  titles <- sapply(list(first = list(name = "p")), "[[", "name")
  sample.prior <- function(n) `colnames<-`(cbind(rbeta(n, 2, 2)), titles) # nolint: object_name_linter.
  prior <- function(x) 6 * x[, "p"] * (1 - x[, "p"])
  likelihood <- function(x) dbinom(6, 10, x[, "p"])
  found <- IMIS(seed = 1)
  expect_moments(found$resample, 8 / 14, sqrt(48 / 196 / 15), found$fit$ess)
})
