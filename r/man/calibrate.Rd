\name{calibrate}
\alias{calibrate}
\alias{check}
\alias{batches}
\title{Calibrate a Model to Data}
\description{
\code{calibrate()} finds the parameters' posterior, or their best values. \code{check()} tries the problem out
in a few dozen runs first. \code{batches()} stands for a model that is run elsewhere.
}
\usage{
calibrate(model, priors, targets = NULL, method = "amis", ..., args = list(),
  outputs = NULL, constraint = NULL, validation = NULL, noise = NULL, n = NULL,
  vectorized = FALSE, seed = NULL, ess = 1000, draws = NULL, max_runs = NULL,
  workers = 1, store = NULL, timeout = NULL, runs = NULL,
  progress = getOption("bayescal.progress", TRUE))

check(model, priors, targets = NULL, args = list(), outputs = NULL,
  constraint = NULL, validation = NULL, noise = NULL, n = NULL, vectorized = FALSE,
  seed = NULL, max_runs = 48, workers = 1, timeout = NULL)

batches(folder)
}
\arguments{
  \item{model}{An R function. It takes a named vector, a named list, or an argument for each parameter. It
    returns a named list with an entry for each target, or a table with a column for each, as deSolve does.
    Without \code{targets} it returns its log-likelihood. R's generator is seeded for each run, and an
    argument \code{seed} gets that seed.}
  \item{priors}{A named list of \link{priors}; or a data frame or file with a row for each parameter.}
  \item{targets}{A named list of \link{targets}; or one data frame or file with a column \code{target}.}
  \item{args}{A named list of the model's further arguments.}
  \item{outputs}{The names of further outputs to keep with each draw, such as costs.}
  \item{constraint}{A function of the parameters. Where it returns \code{FALSE}, the set is ruled out and is not
    run.}
  \item{validation}{Further targets, which are predicted and reported but not fitted.}
  \item{noise}{For a stochastic model: \code{"monte-carlo"} if its noise comes from simulating few lives, or
    \code{"process"} if the data are one realisation, as one outbreak is.}
  \item{n}{The number of lives, passed to the model as \code{n}. A method may raise it.}
  \item{vectorized}{Whether the model takes a vector for each parameter, and returns a row for each set. Such
    calls are made one at a time, whatever \code{workers} is.}
  \item{seed}{The same seed gives the same result. The default comes from R's generator, or is the one that the
    store was first used with.}
  \item{max_runs}{A cap on the model's runs.}
  \item{workers}{A number of R processes to start, or a cluster from \code{parallel::makeCluster()}. They get
    your packages, your workspace and your folder. Any number gives the same draws.}
  \item{store}{A file that keeps every run. After an interrupt, the same call resumes.}
  \item{timeout}{The seconds that one run may take. R can stop R code, but not a loop in compiled code.}
  \item{progress}{Whether to show progress, as messages.}
  \item{method}{\code{"amis"} suits most problems. Other samplers are \code{"imis"}, \code{"sir"}, \code{"mh"},
    \code{"emcee"} and \code{"emulator"}. Optimisers include \code{"nelder-mead"}, \code{"bfgs"},
    \code{"annealing"} and \code{"genetic"}. The manual lists them all.}
  \item{\dots}{The method's own options, such as \code{start = c(rate = 0.1)}.}
  \item{ess}{The effective draws at which a sampler stops.}
  \item{draws}{How many draws to return. The default is 4,000, or twice \code{ess} if that is more.}
  \item{runs}{Earlier runs for \code{"amis"} or \code{"emulator"} to learn from: a data frame, a file or a
    result. With \code{"emulator"}, \code{model} may then be \code{NULL}.}
  \item{folder}{Where the runs to make are written, and where their answers are looked for.}
}
\details{
A reason to doubt a result is a warning of class \code{bayescal_warning}, whose \code{code} the manual
explains. Errors have class \code{bayescal_error}.

With \code{batches()}, the call stops with an error of class \code{bayescal_runs_needed}, whose \code{path} is
a CSV file of runs to make. Put their outputs in the subfolder \code{done}, and call again.
}
\value{
\code{calibrate()} returns a \link{bayescal_fit}. \code{check()} returns a list to print or plot, with
\code{runs}, \code{seconds_per_run}, \code{noise_sd}, \code{unreachable} and \code{warnings}.
}
\examples{
if (has_python()) {
  model <- function(rate) list(survival = exp(-rate * c(1, 2, 5)))
  priors <- list(rate = c(0.05, 0.5))
  targets <- list(survival = data.frame(year = c(1, 2, 5), value = c(0.83, 0.66, 0.37), se = 0.02))
  check(model, priors, targets)
  fit <- calibrate(model, priors, targets, seed = 1)
  summary(fit)
}
}
