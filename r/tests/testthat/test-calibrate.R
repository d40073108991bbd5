needs_python()
fit <- calibrate(line, line_priors, line_targets, outputs = "total", seed = 1)

test_that("the draws, their outputs and their log posterior are right", {
  draws <- as.data.frame(fit)
  expect_named(draws, c("a", "b", "total[low]", "total[high]", "log_posterior"))
  expect_moments(draws[1:2], line_mean, sqrt(diag(line_cov)), fit$ess)
  expect_equal(fit$outputs$total[, "high"], draws$a + draws$b)
  density <- function(a, b) sum(dnorm(c(a, b), log = TRUE), dnorm(line_targets$y$value, a + b * times, 0.3, log = TRUE))
  expect_equal(draws$log_posterior, mapply(density, draws$a, draws$b))
  expect_gte(density(coef(fit)[["a"]], coef(fit)[["b"]]), max(draws$log_posterior) - 1e-9)
  expect_output(print(summary(fit)), "converged")
})

test_that("posterior and coda find the true ESS", {
  skip_if_not_installed("posterior")
  skip_if_not_installed("coda")
  by_posterior <- posterior::ess_bulk(posterior::extract_variable_matrix(posterior::as_draws_df(fit), "a"))
  by_coda <- coda::effectiveSize(coda::as.mcmc.list(fit))[["a"]]
  # Shuffled draws would give four times as much.
  expect_lt(max(abs(log(c(by_posterior, by_coda) / fit$ess))), log(1.5))
})

test_that("a result can be predicted from, compared, drawn and saved", {
  price <- 3
  further <- list(fee = c(1, 2), share = 1)
  costs <- predict(fit, function(p) list(cost = price * p$a + p$share * p$fee), priors = further, draws = 100)
  expect_equal(unique(costs$draws$share), 1)
  expect_equal(costs$outputs$cost, 3 * costs$draws$a + costs$draws$fee)
  best <- calibrate(line, line_priors, line_targets, "bfgs", objective = "posterior", start = c(a = 0, b = 0))
  expect_equal(unname(coef(best)), unname(line_mean), tolerance = 1e-3)
  expect_setequal(compare(bayes = fit, best)$calibration, c("bayes", "best"))
  expect_identical(read_result(save_result(fit, tempfile(fileext = ".nc")))$draws, fit$draws)
  grDevices::pdf(file <- tempfile(), compress = FALSE)
  plot(fit, which = "a")
  grDevices::dev.off()
  expect_length(grepRaw("/Subtype /Image", readBin(file, "raw", file.size(file))), 1L)
})

test_that("workers see the workspace, and give the same draws", {
  evalq(shift_of_test <- 0.1, globalenv())
  on.exit(rm("shift_of_test", envir = globalenv()))
  noisy <- function(p) list(y = p[["a"]] + shift_of_test + rnorm(1, sd = 0.01))
  environment(noisy) <- globalenv()
  run <- function(...) {
    suppressWarnings(calibrate(noisy, list(a = 0:1), list(y = target_normal(0.5, 0.1)), "lhs", max_runs = 300, ...))
  }
  set.seed(1)
  alone <- run(seed = 2)
  after <- runif(1)
  set.seed(1)
  expect_identical(after, runif(1))
  expect_identical(run(seed = 2, workers = 2)$draws, alone$draws)
})

test_that("an interrupt loses no stored run", {
  skip_on_os("windows")
  made <- 0
  interrupt_at <- 600
  counting <- function(a, b) {
    made <<- made + 1
    if (made == interrupt_at) Sys.sleep(5 * tools::pskill(Sys.getpid(), tools::SIGINT))
    line(a, b)
  }
  store <- tempfile()
  run <- function() calibrate(counting, line_priors, line_targets, outputs = "total", seed = 1, store = store)
  expect_identical(tryCatch(run(), interrupt = function(condition) "interrupted"), "interrupted")
  made <- interrupt_at <- 0
  expect_identical(run()$draws, fit$draws)
  # The first batch, at least, had come back.
  expect_lt(made, fit$runs - 100)
})

test_that("progress, warnings and errors are R's", {
  expect_message(
    expect_warning(
      calibrate(line, line_priors, line_targets, max_runs = 100, progress = TRUE), "max-runs",
      class = "bayescal_warning"
    ),
    "amis: .* runs"
  )
  noisy <- function(a, b) line(a, b + 0 * nchar(warning("careful")))
  expect_warning(found <- check(noisy, line_priors, line_targets, seed = 1), "model-warnings.*careful")
  expect_output(print(found), "match the targets")
  expect_error(check(function(p) stop("no data"), line_priors, line_targets), "no data", class = "bayescal_model_error")
  expect_error(check(line, list(a = prior_beta(mean = 2, sd = 1)), line_targets), "priors\\$a")
  expect_error(check(line, line_priors, list(y = data.frame(value = 1:4, se = -1))), "targets\\$y: y.rds")
})

test_that("runs can be made elsewhere", {
  needed <- tryCatch(calibrate(batches(tempfile()), line_priors, line_targets), bayescal_runs_needed = identity)
  expect_named(utils::read.csv(needed$path), c("run", "seed", "a", "b"))
})

test_that("a target's arguments are paired by their row names and dimnames", {
  best <- function(counts, n) {
    model <- function(p) list(y = array(p, dim(counts)))
    coef(calibrate(model, list(p = c(0, 1)), list(y = target_binomial(counts, n = n)), "bfgs", seed = 1))
  }
  # Paired by position, a count would be above its n.
  counts <- data.frame(all = c(2, 200), row.names = c("M", "F"))
  n <- data.frame(all = c(1000, 10), row.names = c("F", "M"))
  expect_equal(unname(best(counts, n)), 0.2, tolerance = 1e-3)
  as_array <- function(frame) array(frame$all, c(2, 1, 1), list(rownames(frame), "all", "2020"))
  expect_equal(unname(best(as_array(counts), as_array(n))), 0.2, tolerance = 1e-3)
})

test_that("a table of runs may have columns of times", {
  runs <- data.frame(a = seq(-1, 1, length.out = 30), b = sin(1:30), started = Sys.time())
  runs$took <- runs$started - runs$started
  runs[paste0("y[", times, "]")] <- runs$a + outer(runs$b, times)
  expect_true(calibrate(line, line_priors, line_targets, runs = runs, ess = 200, seed = 1)$converged)
})
