\name{IMIS}
\alias{IMIS}
\title{Run a Script Written for the IMIS Package}
\description{
Finds the functions \code{prior()}, \code{likelihood()} and \code{sample.prior()} where it is called, and
samples their posterior. The first two take a matrix with a row for each set, or a vector if there is one
parameter. The prior may have any shape.
}
\usage{
IMIS(B = 1000, B.re = 3000, number_k = 100, D = 0, ..., classic = FALSE,
  log_likelihood = NULL, seed = NULL, workers = 1, store = NULL,
  progress = getOption("bayescal.progress", TRUE))
}
\arguments{
  \item{B, number_k, D}{The draws in a stage, the most stages, and the number of optimisers. Unless
    \code{classic}, they only cap the runs, at \code{(9 + number_k + D) * B}.}
  \item{B.re}{How many draws to return.}
  \item{\dots}{\code{ess}, \code{max_runs}, or an option of the method.}
  \item{classic}{Whether to run the algorithm of Raftery and Bao (2010), in place of the default sampler.}
  \item{log_likelihood}{A function to use in place of \code{likelihood()}, which cannot underflow.}
  \item{seed}{The same seed gives the same result. The default comes from R's generator, or is the one that the
    store was first used with.}
  \item{workers}{As for \code{\link{calibrate}}. Each worker gets one set at a time.}
  \item{store}{A file that keeps every run. After an interrupt, the same call resumes.}
  \item{progress}{Whether to show progress, as messages.}
}
\value{
A list. \code{resample} holds the draws, shuffled. \code{stat} has the log marginal likelihood, the distinct
draws, the largest weight, the ESS, and the weights' entropy and variance. \code{center} has the centres of
the normals. \code{fit} is a \link{bayescal_fit}, whose \code{converged} says whether to trust the rest.

Unless \code{classic}, \code{stat} has only the last row, with its figures on weights estimated from the
draws, and \code{center} is the best set.
}
\examples{
if (has_python()) {
  sample.prior <- function(n) rgamma(n, 2, 3)
  prior <- function(rate) dgamma(rate, 2, 3)
  likelihood <- function(rate) dpois(7, 4 * rate)
  mean(IMIS(B = 1000, B.re = 3000, number_k = 100, D = 0)$resample)
}
}
