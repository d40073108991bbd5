\name{predict.bayescal_fit}
\alias{predict.bayescal_fit}
\title{Run a Model at the Draws}
\description{
Runs the calibrated model, or another scenario, at the draws of a result. Two scenarios get the same draws in
the same order, and the same random numbers.
}
\usage{
\method{predict}{bayescal_fit}(object, model = NULL, ..., args = list(),
  priors = NULL, outputs = NULL, draws = NULL, vectorized = NULL, seed = NULL,
  workers = 1, store = NULL, timeout = NULL,
  progress = getOption("bayescal.progress", TRUE))
}
\arguments{
  \item{object}{A result.}
  \item{model}{Another function of the parameters. The default is the calibrated one.}
  \item{\dots}{Must be empty.}
  \item{args}{A named list of the model's further arguments.}
  \item{priors}{Further \link{priors}, for parameters such as costs. Each draw gets fresh values.}
  \item{outputs}{The outputs to keep. The default is all that hold numbers.}
  \item{draws}{How many draws to run. The default is all.}
  \item{vectorized}{Whether \code{model} takes vectors. The default is as for the calibration.}
  \item{seed}{The default is the result's.}
  \item{workers}{A number of R processes to start, or a cluster from \code{parallel::makeCluster()}. They get
    your packages, your workspace and your folder. Any number gives the same draws.}
  \item{store}{A file that keeps every run. After an interrupt, the same call resumes.}
  \item{timeout}{The seconds that one run may take. R can stop R code, but not a loop in compiled code.}
  \item{progress}{Whether to show progress, as messages.}
}
\value{
A \link{bayescal_fit}. Each entry of its \code{outputs} has a row for each draw.
}
\examples{
if (has_python()) {
  model <- function(rate) list(survival = exp(-rate * c(1, 2, 5)))
  priors <- list(rate = c(0.05, 0.5))
  targets <- list(survival = data.frame(year = c(1, 2, 5), value = c(0.83, 0.66, 0.37), se = 0.02))
  fit <- calibrate(model, priors, targets, seed = 1)
  treated <- predict(fit, function(rate) list(years = 1 / (0.8 * rate)), draws = 100)
  mean(treated$outputs$years)
}
}
