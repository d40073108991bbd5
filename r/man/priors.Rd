\name{priors}
\alias{priors}
\alias{prior_uniform}
\alias{prior_integer}
\alias{prior_normal}
\alias{prior_lognormal}
\alias{prior_beta}
\alias{prior_gamma}
\alias{prior_dirichlet}
\alias{prior_multivariate_normal}
\alias{prior_from_draws}
\title{Priors}
\description{
In a list of priors, two numbers are a uniform range, and one number holds a parameter fixed. These functions
give the other priors. A joint prior stands under its parameters' names with commas between, as in \code{"a,
b"}.
}
\usage{
prior_uniform(lower, upper)

prior_integer(lower, upper)

prior_normal(mean = NULL, sd = NULL, interval = NULL, lower = NULL, upper = NULL)

prior_lognormal(meanlog = NULL, sdlog = NULL, mean = NULL, sd = NULL,
  interval = NULL, lower = NULL, upper = NULL)

prior_beta(shape1 = NULL, shape2 = NULL, mean = NULL, sd = NULL, interval = NULL,
  lower = NULL, upper = NULL)

prior_gamma(shape = NULL, rate = NULL, scale = NULL, mean = NULL, sd = NULL,
  interval = NULL, lower = NULL, upper = NULL)

prior_dirichlet(alpha)

prior_multivariate_normal(mean, cov)

prior_from_draws(draws, lower = NULL, upper = NULL)
}
\arguments{
  \item{lower, upper}{Bounds. The other arguments describe the law before it is cut. For
    \code{prior_from_draws()}, named vectors.}
  \item{mean, sd}{The mean and standard deviation, on the parameter's own scale.}
  \item{interval}{The central 95\% interval, as papers report it.}
  \item{meanlog, sdlog, shape1, shape2, shape, rate, scale}{As in \code{dlnorm()}, \code{dbeta()} and
    \code{dgamma()}.}
  \item{alpha}{A number above 0 for each of the shares, which sum to 1.}
  \item{cov}{The covariance matrix.}
  \item{draws}{An earlier result, or a data frame of its draws.}
}
\value{
A prior. Its arguments are checked when it is first used.
}
\examples{
list(
  p = c(0.04, 0.16),
  hr = prior_lognormal(meanlog = 1, sdlog = 0.3),
  sensitivity = prior_beta(interval = c(0.7, 0.9)),
  "mild, moderate, severe" = prior_dirichlet(c(2, 3, 5))
)
}
