\name{setup_python}
\alias{setup_python}
\alias{has_python}
\title{Set Up the Python Side}
\description{
\code{setup_python()} installs bayescal's Python library into a folder of its own, under
\code{tools::R_user_dir("bayescal")}. Run it once, and again after an upgrade. It needs Python 3.11 or later
on the computer, and fetches the library's dependencies with pip.
}
\usage{
setup_python(source, python = NULL)

has_python()
}
\arguments{
  \item{source}{bayescal's folder, a wheel, or a git URL.}
  \item{python}{The Python to start from. By default it is looked for.}
}
\details{
The package uses the Python that the environment variable \code{BAYESCAL_PYTHON} names, or else the one that
was set up, or else the one on the PATH. It runs in a process of its own, which ends when R does.
}
\value{
\code{setup_python()} returns the path of the new Python, invisibly. \code{has_python()} returns whether the
Python side works.
}
\examples{
\dontrun{
setup_python("path/to/bayescal")
}
}
