read_targets <- function(source, name = NULL, family = NULL, columns = NULL, sd = NULL, where = NULL,
                         discrepancy = NULL, df = NULL, scale = NULL, concentration = NULL, dispersion = NULL) {
  recipe(
    "read_targets",
    path = as_file(source, name_of(substitute(source), "targets")), name = name, family = family, columns = columns,
    sd = sd, where = where, discrepancy = discrepancy, df = df, scale = scale, concentration = concentration,
    dispersion = dispersion
  )
}

target_normal <- function(observed, sd, index = NULL, weight = NULL, discrepancy = NULL) {
  recipe("Normal", observed = observed, sd = sd, index = index, weight = weight, discrepancy = discrepancy)
}

target_lognormal <- function(observed, sdlog, index = NULL, weight = NULL) {
  recipe("LogNormal", observed = observed, sdlog = sdlog, index = index, weight = weight)
}

target_student_t <- function(observed, scale, df, index = NULL, weight = NULL) {
  recipe("StudentT", observed = observed, scale = scale, df = df, index = index, weight = weight)
}

target_multivariate_normal <- function(observed, cov, index = NULL, weight = NULL) {
  recipe("MultivariateNormal", observed = observed, cov = cov, index = index, weight = weight)
}

target_binomial <- function(counts, n, index = NULL, weight = NULL) {
  recipe("Binomial", counts = counts, n = n, index = index, weight = weight)
}

target_beta_binomial <- function(counts, n, concentration, index = NULL, weight = NULL) {
  recipe("BetaBinomial", counts = counts, n = n, concentration = concentration, index = index, weight = weight)
}

target_poisson <- function(counts, exposure = NULL, index = NULL, weight = NULL) {
  recipe("Poisson", counts = counts, exposure = exposure, index = index, weight = weight)
}

target_negative_binomial <- function(counts, dispersion, exposure = NULL, index = NULL, weight = NULL) {
  recipe(
    "NegativeBinomial",
    counts = counts, dispersion = dispersion, exposure = exposure, index = index, weight = weight
  )
}

target_multinomial <- function(counts, index = NULL, weight = NULL) {
  recipe("Multinomial", counts = counts, index = index, weight = weight)
}

target_dirichlet_multinomial <- function(counts, concentration, index = NULL, weight = NULL) {
  recipe("DirichletMultinomial", counts = counts, concentration = concentration, index = index, weight = weight)
}

target_interval <- function(low, high, index = NULL, weight = NULL) {
  recipe("Interval", low = low, high = high, index = index, weight = weight)
}

target_binned <- function(sample, bins = NULL, censored = NULL, empty = NULL, weight = NULL) {
  recipe("Binned", sample = sample, bins = bins, censored = censored, empty = empty, weight = weight)
}

as_targets <- function(targets, what) {
  read <- function(entry, name) if (is_table(entry)) recipe("read_targets", path = as_file(entry, name)) else entry
  if (is_table(targets)) return(read(targets, what))
  if (inherits(targets, "bayescal_recipe") || is.null(names(targets))) targets else Map(read, targets, names(targets))
}
