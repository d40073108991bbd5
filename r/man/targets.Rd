\name{targets}
\alias{targets}
\alias{read_targets}
\alias{target_normal}
\alias{target_lognormal}
\alias{target_student_t}
\alias{target_multivariate_normal}
\alias{target_binomial}
\alias{target_beta_binomial}
\alias{target_poisson}
\alias{target_negative_binomial}
\alias{target_multinomial}
\alias{target_dirichlet_multinomial}
\alias{target_interval}
\alias{target_binned}
\title{Targets}
\description{
In a list of targets, each entry has the name of one of the model's outputs. It may be a data frame or a file,
whose columns say what it is: \code{value} with \code{se}, or with \code{lower} and \code{upper} for a 95\%
interval; or \code{count} with \code{n} or \code{exposure}. A column such as \code{time} or \code{age} labels
the rows.

\code{read_targets()} reads such a table with options. The other functions make a target from vectors.
}
\usage{
read_targets(source, name = NULL, family = NULL, columns = NULL, sd = NULL,
  where = NULL, discrepancy = NULL, df = NULL, scale = NULL, concentration = NULL,
  dispersion = NULL)

target_normal(observed, sd, index = NULL, weight = NULL, discrepancy = NULL)

target_lognormal(observed, sdlog, index = NULL, weight = NULL)

target_student_t(observed, scale, df, index = NULL, weight = NULL)

target_multivariate_normal(observed, cov, index = NULL, weight = NULL)

target_binomial(counts, n, index = NULL, weight = NULL)

target_beta_binomial(counts, n, concentration, index = NULL, weight = NULL)

target_poisson(counts, exposure = NULL, index = NULL, weight = NULL)

target_negative_binomial(counts, dispersion, exposure = NULL, index = NULL,
  weight = NULL)

target_multinomial(counts, index = NULL, weight = NULL)

target_dirichlet_multinomial(counts, concentration, index = NULL, weight = NULL)

target_interval(low, high, index = NULL, weight = NULL)

target_binned(sample, bins = NULL, censored = NULL, empty = NULL, weight = NULL)
}
\arguments{
  \item{source}{A data frame, or a CSV, xlsx, RData or rds file.}
  \item{name}{The one target to read.}
  \item{family}{The likelihood, such as \code{"lognormal"} or \code{"interval"}, where the columns do not tell.}
  \item{columns}{Headers that are not recognised, by role: \code{list(value = "Share")}.}
  \item{where}{The rows to read: \code{list(country = "Aland")}.}
  \item{observed, counts}{The data. \code{NA} leaves a cell out.}
  \item{sd, sdlog, scale}{The size of the errors, or the name of a parameter that holds it.
    \code{read_targets()} also takes a share, such as \code{"10\%"}.}
  \item{discrepancy}{A further sd, for the model's own error.}
  \item{df, concentration, dispersion}{The family's own setting, or the name of a parameter.}
  \item{cov}{The errors' covariance matrix.}
  \item{n, exposure}{The people, or the person-time, behind each count. The model gives a probability, or a
    rate.}
  \item{low, high}{The range that the output must lie in.}
  \item{index}{A label for each cell, to match with the names of the model's output.}
  \item{weight}{A power for the likelihood.}
  \item{sample, bins, censored, empty}{Observed times; the number of bins or their edges; which times are
    censored; and the rule for an empty bin. The model gives a sample.}
}
\value{
A target. Its arguments are checked when it is first used.
}
\examples{
list(
  survival = data.frame(year = 1:2, value = c(0.9, 0.8), se = 0.02),
  incidence = read_targets(data.frame(age = c(50, 60), value = c(12, 31)), sd = "10\%"),
  detected = target_binomial(12, n = 100)
)
}
