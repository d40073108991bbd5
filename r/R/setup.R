# Finding and installing the Python side.

own_environment <- function() file.path(tools::R_user_dir("bayescal", "data"), "python")

python_in <- function(folder) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

# R puts the system's library folders first, where a Python from pyenv or conda would find another Python's library.
# They are searched last in any case.
without_system_folders <- function(path) {
  folders <- strsplit(path, ":", fixed = TRUE)[[1L]]
  paste(folders[!grepl("^(/usr)?/lib(64|/[^/]+-linux-[^/]+)?/?$", folders)], collapse = ":")
}

output_of <- function(program, arguments) {
  if (nzchar(path <- Sys.getenv("LD_LIBRARY_PATH"))) {
    Sys.setenv(LD_LIBRARY_PATH = without_system_folders(path))
    on.exit(Sys.setenv(LD_LIBRARY_PATH = path))
  }
  run <- function() system2(program, shQuote(arguments), stdout = TRUE, stderr = TRUE)
  tryCatch(suppressWarnings(run()), error = function(error) structure(conditionMessage(error), status = 127L))
}

how_to_set_up <- function() {
  paste0(
    "Run this once, with the folder or the git URL that you got bayescal from:\n",
    "  bayescal::setup_python(\"path/to/bayescal\")",
    if (nzchar(Sys.getenv("BAYESCAL_PYTHON"))) "\nThen stop naming another Python: Sys.unsetenv(\"BAYESCAL_PYTHON\")"
  )
}

find_python <- function() {
  named <- path.expand(Sys.getenv("BAYESCAL_PYTHON"))
  if (nzchar(named)) return(named)
  if (file.exists(python_in(own_environment()))) return(python_in(own_environment()))
  found <- Filter(nzchar, Sys.which(c("python3", "python")))
  if (!length(found)) fail("bayescal's Python side is not set up. ", how_to_set_up())
  found[[1L]]
}

has_python <- function() {
  !is.null(tryCatch(in_python("version", fields()), bayescal_error = function(error) NULL))
}

is_recent <- function(python) {
  "recent" %in% output_of(python, c("-c", "import sys; print(sys.version_info >= (3, 11) and 'recent')"))
}

# RStudio on a Mac does not see the PATH of a terminal, so the installers' own folders are tried too.
base_python <- function() {
  installed <- c(
    "/opt/homebrew/bin/python3", "/usr/local/bin/python3",
    "/Library/Frameworks/Python.framework/Versions/*/bin/python3",
    file.path(Sys.getenv("LOCALAPPDATA"), "Programs/Python/Python3*/python.exe")
  )
  candidates <- c(Sys.which(c("python3", "python", "py", paste0("python3.", 14:11))), Sys.glob(installed))
  found <- Find(is_recent, Filter(nzchar, candidates))
  if (is.null(found)) {
    fail("No Python 3.11 or later was found. Install one from python.org and call this again, or give `python`.")
  }
  found
}

# What pip is to install.
requirement <- function(source) {
  if (!is.character(source) || length(source) != 1L) fail("Give `source` as one folder, wheel or git URL.")
  if (grepl("^(https?|ssh|file)://", source)) return(if (endsWith(source, ".whl")) source else paste0("git+", source))
  if (grepl("^git@[^:]+:", source)) return(paste0("git+ssh://", sub(":", "/", source, fixed = TRUE)))
  if (startsWith(source, "git+")) return(source)
  if (!file.exists(if (endsWith(source, ".whl")) source else file.path(source, "pyproject.toml"))) {
    fail("'", source, "' is not bayescal's folder, which holds pyproject.toml. Give that, a wheel or a git URL.")
  }
  normalizePath(source)
}

setup_python <- function(source, python = NULL) {
  wanted <- requirement(source)
  python <- path.expand(if (is.null(python)) base_python() else python)
  if (!is_recent(python)) fail("'", python, "' is not Python 3.11 or later. Give another `python`, or leave it out.")
  step <- function(program, ...) {
    printed <- output_of(program, c("-m", ...))
    if (is.null(attr(printed, "status"))) return()
    fail("Setting up failed:\n", paste(utils::tail(printed, 15L), collapse = "\n"))
  }
  own <- python_in(own_environment())
  message("Installing into ", own_environment(), ". This takes a few minutes.")
  if (!is.null(attr(output_of(own, c("-m", "pip", "--version")), "status"))) {
    step(python, "venv", "--clear", own_environment())
  }
  step(own, "pip", "install", "--upgrade", wanted)
  # From a git URL, pip keeps what it has if the version number is the same.
  step(own, "pip", "install", "--force-reinstall", "--no-deps", wanted)
  session$server <- start_server(own)
  message("Done.", if (nzchar(Sys.getenv("BAYESCAL_PYTHON"))) " To use it, run Sys.unsetenv(\"BAYESCAL_PYTHON\").")
  invisible(own)
}
