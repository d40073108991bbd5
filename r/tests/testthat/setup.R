options(bayescal.progress = FALSE)

# Where a Python is named, a broken one must fail the tests.
needs_python <- function() if (!nzchar(Sys.getenv("BAYESCAL_PYTHON"))) skip_if_not(has_python(), "no Python side")

# A straight line with normal priors and errors, whose posterior is known.
times <- 1:4
line <- function(a, b) list(y = a + b * times, total = c(low = a, high = a + b))
line_priors <- list(a = prior_normal(0, 1), b = prior_normal(0, 1))
line_targets <- list(y = data.frame(time = times, value = c(1.1, 1.4, 2.1, 2.4), se = 0.3))
line_cov <- solve(crossprod(cbind(1, times)) / 0.09 + diag(2))
line_mean <- drop(line_cov %*% crossprod(cbind(1, times), line_targets$y$value)) / 0.09

# Within four Monte Carlo errors.
expect_moments <- function(draws, mean, sd, ess) {
  draws <- as.matrix(draws)
  expect_lt(max(abs(colMeans(draws) - mean) / sd), 4 / sqrt(ess))
  expect_lt(max(abs(apply(draws, 2L, stats::sd) / sd - 1)), 4 / sqrt(ess))
}
