\name{compare}
\alias{compare}
\alias{sensitivity}
\alias{report}
\alias{save_result}
\alias{read_result}
\title{Examine, Report and Save Results}
\description{
\code{compare()} sets estimates side by side. \code{sensitivity()} shows which priors and targets drive a
posterior, without any run. \code{report()} writes one HTML page. \code{save_result()} and
\code{read_result()} use the netCDF files that Python and the command line do.
}
\usage{
compare(...)

sensitivity(fit)

report(fit, path = "report.html", title = "Calibration report")

save_result(fit, path)

read_result(path, model = NULL, priors = NULL, targets = NULL, args = list(),
  outputs = NULL, constraint = NULL, n = NULL, vectorized = FALSE)
}
\arguments{
  \item{\dots}{Results, or one list of them. Names become labels.}
  \item{fit}{A result. \code{report()} also takes a named list of them.}
  \item{path}{The file.}
  \item{title}{The report's title.}
  \item{model, priors, targets, args, outputs, constraint, n, vectorized}{As for \code{\link{calibrate}}. They
    are needed only to predict or profile from the result.}
}
\value{
\code{compare()} and \code{sensitivity()} return data frames. An entry of the latter is the shift of a
posterior mean, in sds, for each unit of the log of that source's weight. \code{read_result()} returns a
\link{bayescal_fit}, and the others their file's path.
}
