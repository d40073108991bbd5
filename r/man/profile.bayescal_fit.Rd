\name{profile.bayescal_fit}
\alias{profile.bayescal_fit}
\title{Profile-Likelihood Intervals}
\description{
Holds each parameter at one value after another, and refits the others.
}
\usage{
\method{profile}{bayescal_fit}(fitted, parameters = NULL, level = 0.95, ...,
  max_runs = NULL, workers = 1, store = NULL, timeout = NULL,
  progress = getOption("bayescal.progress", TRUE))
}
\arguments{
  \item{fitted}{A result.}
  \item{parameters}{The names to profile. The default is all.}
  \item{level}{The confidence level.}
  \item{\dots}{\code{objective} and \code{seed}, which are otherwise the result's.}
  \item{max_runs}{A cap on the model's runs.}
  \item{workers}{A number of R processes to start, or a cluster from \code{parallel::makeCluster()}. They get
    your packages, your workspace and your folder. Any number gives the same draws.}
  \item{store}{A file that keeps every run. After an interrupt, the same call resumes.}
  \item{timeout}{The seconds that one run may take. R can stop R code, but not a loop in compiled code.}
  \item{progress}{Whether to show progress, as messages.}
}
\value{
A list to print or plot, with the table \code{intervals} and a table in \code{curves} for each parameter.
}
