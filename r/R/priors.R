prior_uniform <- function(lower, upper) recipe("uniform", lower = lower, upper = upper)

prior_integer <- function(lower, upper) recipe("integer", lower = lower, upper = upper)

prior_normal <- function(mean = NULL, sd = NULL, interval = NULL, lower = NULL, upper = NULL) {
  recipe("normal", mean = mean, sd = sd, interval = interval, lower = lower, upper = upper)
}

# R's own arguments come first, as in dlnorm(), dbeta() and dgamma().
prior_lognormal <- function(meanlog = NULL, sdlog = NULL, mean = NULL, sd = NULL, interval = NULL, lower = NULL,
                            upper = NULL) {
  recipe(
    "lognormal",
    meanlog = meanlog, sdlog = sdlog, mean = mean, sd = sd, interval = interval, lower = lower, upper = upper
  )
}

prior_beta <- function(shape1 = NULL, shape2 = NULL, mean = NULL, sd = NULL, interval = NULL, lower = NULL,
                       upper = NULL) {
  recipe(
    "beta",
    shape1 = shape1, shape2 = shape2, mean = mean, sd = sd, interval = interval, lower = lower, upper = upper
  )
}

prior_gamma <- function(shape = NULL, rate = NULL, scale = NULL, mean = NULL, sd = NULL, interval = NULL,
                        lower = NULL, upper = NULL) {
  recipe(
    "gamma",
    shape = shape, rate = rate, scale = scale, mean = mean, sd = sd, interval = interval, lower = lower, upper = upper
  )
}

prior_dirichlet <- function(alpha) recipe("dirichlet", alpha = alpha)

prior_multivariate_normal <- function(mean, cov) recipe("multivariate_normal", mean = mean, cov = cov)

prior_from_draws <- function(draws, lower = NULL, upper = NULL) {
  recipe("from_draws", draws = if (is.matrix(draws)) as.data.frame(draws) else draws, lower = lower, upper = upper)
}

as_priors <- function(priors) if (is_table(priors)) as_file(priors, "priors") else priors
