\name{bayescal_fit}
\alias{bayescal_fit}
\alias{print.bayescal_fit}
\alias{summary.bayescal_fit}
\alias{coef.bayescal_fit}
\alias{as.data.frame.bayescal_fit}
\alias{plot.bayescal_fit}
\title{The Result of a Calibration}
\description{
A result is a plain list, which \code{saveRDS()} keeps whole. It holds \code{draws}, \code{outputs} with a row
for each draw, \code{best}, \code{converged}, \code{warnings}, \code{ess}, \code{runs} and
\code{log_evidence}.
}
\usage{
\method{print}{bayescal_fit}(x, digits = 3L, ...)

\method{summary}{bayescal_fit}(object, ...)

\method{coef}{bayescal_fit}(object, ...)

\method{as.data.frame}{bayescal_fit}(x, ...)

\method{plot}{bayescal_fit}(x, type = c("prior_posterior", "fit", "pairs",
  "sensitivity", "validation"), which = NULL, ...)
}
\arguments{
  \item{x, object}{A result.}
  \item{digits}{The digits to show.}
  \item{type}{Which figure to draw.}
  \item{which}{The names of the parameters or targets to draw. The default is all.}
  \item{\dots}{Not used.}
}
\details{
\code{posterior::as_draws_df()}, \code{coda::as.mcmc.list()} and their like take a result. The copies of a
repeated draw lie together, so that those packages find the true effective sample size. After shuffling the
rows they would find several times too much. The first rows are a fair sample as they are.
}
\value{
\code{summary()} gives a data frame of estimates and 95\% intervals, and prints the verdict below it.
\code{coef()} gives the best set. \code{as.data.frame()} gives the draws, with their further outputs and
\code{log_posterior}.
}
