# Serves runs of one R function to r_function.py, in base R alone. The R package uses the other files here too.
# It keeps to an environment of its own, so that a model may clear or fill the global one.
local(envir = new.env(parent = baseenv()), {
  folder <- Sys.getenv("BAYESCAL_R_FOLDER")
  done <- Sys.getenv("BAYESCAL_R_DONE")
  for (part in c("values.R", "outputs.R", "calls.R", "runs.R")) {
    sys.source(file.path(Sys.getenv("BAYESCAL_R_CODE"), part), environment(), keep.source = FALSE)
  }

  # Scripts find their folder from sys.frame(1)$ofile, from --file= among the arguments, or from a function's source.
  source_model <- function(path, encoding) {
    assign("ofile", path, envir = sys.frame(1L))
    own_arguments <- function(trailingOnly = FALSE) {
      given <- commandArgs(trailingOnly)
      replace(given, startsWith(given, "--file="), paste0("--file=", path))
    }
    attach(list(commandArgs = own_arguments), name = "bayescal", warn.conflicts = FALSE)
    utf8 <- l10n_info()[["UTF-8"]]
    if (encoding == "UTF-8-BOM" && ascii_locale) {
      # R can convert nothing here, and takes bytes as they come.
      path <- file.path(folder, "model.R")
      writeBin(readBin(sys.frame(1L)$ofile, "raw", file.size(sys.frame(1L)$ofile))[-(1:3)], path)
    }
    as_it_is <- encoding %in% c("ASCII", if (utf8) "UTF-8" else "CP1252") || (ascii_locale && encoding != "UCS-2LE")
    if (as_it_is) source(path, keep.source = TRUE) else source(path, keep.source = TRUE, encoding = encoding)
  }

  # The function that a name such as `run`, `models$run` or `package::run` stands for. Nothing else is evaluated.
  find_model <- function(name) {
    is_path <- function(code) {
      if (!is.call(code)) return(TRUE)
      deparse(code[[1L]])[1L] %in% c("$", "@", "[[", "::", ":::") && all(vapply(as.list(code)[-1L], is_path, NA))
    }
    code <- tryCatch(str2lang(name), error = function(error) NULL)
    found <- get0(name, globalenv(), mode = "function")
    if (is.null(found) && is.call(code) && is_path(code)) found <- eval(code, globalenv())
    if (is.function(found)) found
  }

  load_model <- function(request) {
    options(warn = 1, device = function(...) grDevices::pdf(NULL))
    # Whatever the file draws at random as it loads is then the same in every worker.
    set.seed(1L)
    if (!is.null(request$path)) source_model(request$path, request$encoding)
    found <- tryCatch(find_model(request$name), error = conditionMessage)
    if (is.function(found)) model <<- new_model(found, request$name, request$args)
    functions <- Filter(function(name) is.function(get(name, globalenv())), ls(globalenv()))
    list(
      found = is.function(found), why = if (is.character(found)) found, functions = functions,
      takes_seed = is.function(found) && takes_seed(model)
    )
  }

  # Connections are opened anew each time, since a model may close them all.
  with_file <- function(description, mode, use) {
    connection <- file(description, mode)
    on.exit(close(connection))
    use(connection)
  }

  model <- NULL
  while (length(with_file("stdin", "r", function(from) readLines(from, 1L)))) {
    request <- with_file(file.path(folder, "request"), "rb", read_value)
    reply <- tryCatch(
      if (is.null(model)) load_model(request) else run_some(model, request),
      error = function(error) list(error = in_words(error))
    )
    with_file(file.path(folder, "reply"), "wb", function(to) write_value(reply, to))
    if (sink.number(type = "message") != 2L) sink(type = "message")
    cat(done, file = stderr())
    flush(stderr())
  }
})
