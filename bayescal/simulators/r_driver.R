# Serves runs of one R function to r_function.py, in base R alone. r_values.py describes the binary values.
# It keeps to an environment of its own, so that a model may clear or fill the global one.
local(envir = new.env(parent = baseenv()), {
  folder <- Sys.getenv("BAYESCAL_R_FOLDER")
  done <- Sys.getenv("BAYESCAL_R_DONE")
  ascii_locale <- Sys.getlocale("LC_CTYPE") %in% c("C", "POSIX")

  read_text <- function(from, count) {
    text <- character(count)
    for (at in seq_len(count)) {
      bytes <- readBin(from, "integer", 1L, size = 4L, endian = "little")
      text[at] <- if (bytes < 0L) NA_character_ else rawToChar(readBin(from, "raw", bytes))
    }
    Encoding(text) <- "UTF-8"
    text
  }

  write_text <- function(text, to) {
    for (item in text) {
      # Where R has no encoding of its own, its strings hold the bytes of the model's file.
      bytes <- charToRaw(if (is.na(item)) "NA" else if (ascii_locale && validUTF8(item)) item else enc2utf8(item))
      writeBin(length(bytes), to, size = 4L, endian = "little")
      writeBin(bytes, to)
    }
  }

  read_value <- function(from) {
    head <- readBin(from, "integer", 3L, size = 4L, endian = "little")
    value <- switch(head[1] + 1L,
      NULL,
      readBin(from, "double", head[2], endian = "little"),
      read_text(from, head[2]),
      lapply(seq_len(head[2]), function(item) read_value(from)),
      readBin(from, "double", head[2], endian = "little") != 0,
      as.integer(readBin(from, "double", head[2], endian = "little"))
    )
    for (attribute in seq_len(head[3])) {
      name <- read_text(from, 1L)
      setting <- read_value(from)
      attr(value, name) <- if (name == "row.names" && is.double(setting)) as.character(setting) else setting
    }
    value
  }

  write_value <- function(value, to) {
    kind <- if (is.null(value)) 0L else if (is.character(value)) 2L else if (is.list(value)) 3L else 1L
    kept <- if (is.array(value)) list(dim = dim(value), dimnames = unname(dimnames(value)), dims = names(dimnames(value))) else list(names = names(value))
    kept <- kept[lengths(kept) > 0L]
    writeBin(c(kind, length(value), length(kept)), to, size = 4L, endian = "little")
    if (kind == 1L) writeBin(as.double(value), to, endian = "little")
    if (kind == 2L) write_text(as.character(value), to)
    if (kind == 3L) for (item in value) write_value(item, to)
    for (name in names(kept)) {
      write_text(name, to)
      write_value(unname(kept[[name]]), to)
    }
  }

  holds_numbers <- function(value) is.numeric(value) || is.logical(value)

  # The bit64 package keeps a 64-bit integer in the bits of a double. NULL if a double cannot hold it.
  from_integer64 <- function(value) {
    bytes <- writeBin(as.vector(unclass(value)), raw(), endian = "little")
    words <- matrix(readBin(bytes, "integer", 4L * length(bytes) / 8L, size = 2L, signed = FALSE, endian = "little"), 4L)
    high <- (words[4L, ] - 65536 * (words[4L, ] >= 32768)) * 65536 + words[3L, ]
    low <- words[2L, ] * 65536 + words[1L, ]
    numbers <- high * 2^32 + low
    if (any(numbers - high * 2^32 != low)) return(NULL)
    numbers[numbers == -2^63] <- NA
    attributes(numbers) <- attributes(unclass(value))
    numbers
  }

  # A list of vectors as the columns of a matrix. Where all have the same names, rows go by name and keep it.
  as_columns <- function(value) {
    rows <- names(value[[1L]])
    same_names <- vapply(value, function(column) setequal(names(column), rows), NA)
    by_name <- length(rows) > 1L && !anyDuplicated(rows) && all(nzchar(rows)) && all(same_names)
    columns <- vapply(value, function(column) as.double(if (by_name) column[rows] else column), numeric(length(value[[1L]])))
    if (by_name) rownames(columns) <- rows
    columns
  }

  # Under options(OutDec = ","), R writes the label 0.5 as "0,5".
  with_decimal_points <- function(value) {
    mark <- getOption("OutDec")
    if (identical(mark, ".")) return(value)
    mend <- function(labels) {
      if (is.null(labels)) return(NULL)
      mended <- sub(mark, ".", labels, fixed = TRUE)
      ifelse(grepl("^-?[0-9]+[.][0-9]+(e[-+][0-9]+)?$", mended), mended, labels)
    }
    if (is.null(dimnames(value))) names(value) <- mend(names(value)) else dimnames(value) <- lapply(dimnames(value), mend)
    value
  }

  # A yearly ts() is labelled by its times, unless it has the default start, which says nothing.
  with_times <- function(value) {
    span <- attr(value, "tsp")
    if (is.null(span) || span[1L] == 1 || span[3L] != 1 || !is.null(names(value))) return(value)
    times <- span[1L] + seq_len(NROW(value)) - 1
    if (is.matrix(value)) rownames(value) <- times else names(value) <- times
    value
  }

  # Numbers as they are, and anything else as a few words for an error message.
  plain <- function(value) {
    if (inherits(value, "integer64")) {
      value <- from_integer64(value)
      if (is.null(value)) return("an R integer64 with more digits than a double holds")
    }
    if (is.list(value)) {
      for (at in which(vapply(unclass(value), inherits, NA, "integer64"))) value[[at]] <- plain(value[[at]])
    }
    if (isS4(value) && length(dim(value)) == 2L) value <- tryCatch(as.matrix(value), error = function(error) value)
    if (is.data.frame(value) && all(vapply(value, holds_numbers, NA))) {
      value <- as.matrix(value)
    } else if (is.list(value) && length(unique(lengths(value))) == 1L && all(vapply(value, holds_numbers, NA))) {
      value <- as_columns(value)
    }
    if (!holds_numbers(value) || isS4(value)) return(paste("an R", class(value)[1], "and not numbers"))
    with_decimal_points(unclass(with_times(value)))
  }

  outputs <- function(returned, wanted) {
    if (is.environment(returned)) returned <- as.list(returned)
    if (is.null(names(returned)) || !(is.list(returned) || holds_numbers(returned))) return(plain(returned))
    entries <- as.list(returned)
    needed <- is.null(wanted) | names(entries) %in% wanted
    entries[needed] <- lapply(entries[needed], plain)
    entries[!needed] <- list(NULL)
    entries
  }

  # Scripts find their own folder from sys.frame(1)$ofile, from --file= among the arguments, or from a function's source.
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
    as_it_is <- encoding == "ASCII" || encoding == (if (utf8) "UTF-8" else "CP1252") || (ascii_locale && encoding != "UCS-2LE")
    if (as_it_is) source(path, keep.source = TRUE) else source(path, keep.source = TRUE, encoding = encoding)
  }

  load_model <- function(request) {
    options(warn = 1, device = function(...) grDevices::pdf(NULL))
    # Whatever the file draws at random as it loads is then the same in every worker.
    set.seed(1L)
    source_model(request$path, request$encoding)
    home <<- getwd()
    generators <<- RNGkind()
    functions <- Filter(function(name) is.function(get(name, globalenv())), ls(globalenv()))
    model <<- get0(request$name, globalenv(), mode = "function")
    name <<- request$name
    arguments <<- request$args
    list(found = !is.null(model), functions = functions, takes = if (!is.null(model)) names(formals(args(model))))
  }

  run_model <- function(request) {
    given <- c(list(params = request$params), arguments, request$more)
    # Called by name, so that R's messages show the call and not every value in it.
    symbols <- lapply(seq_along(given), function(at) as.name(if (at == 1L) ".params" else names(given)[at]))
    names(symbols) <- c("", names(given)[-1L])
    names(given)[1L] <- ".params"
    frame <- list2env(given, parent = list2env(structure(list(model), names = name), parent = globalenv()))
    # An earlier run may have changed either, and stopped before it changed it back.
    if (!identical(getwd(), home)) setwd(home)
    if (!identical(RNGkind(), generators)) suppressWarnings(do.call(RNGkind, as.list(generators)))
    set.seed(request$seed)
    list(outputs = outputs(eval(as.call(c(as.name(name), symbols)), frame), request$wanted))
  }

  in_words <- function(error) {
    call <- conditionCall(error)
    where <- if (is.null(call)) "Error" else paste("Error in", deparse(call, nlines = 1L))
    paste0(where, ": ", paste(conditionMessage(error), collapse = " "))
  }

  answer <- function(action, request) {
    calls <- character()
    note_calls <- function(error) {
      calls <<- vapply(sys.calls(), function(call) deparse(call, nlines = 1L), "")
    }
    tryCatch(
      withCallingHandlers(action(request), error = note_calls),
      error = function(error) list(error = in_words(error), calls = calls)
    )
  }

  # Connections are opened anew each time, since a model may close them all.
  with_file <- function(description, mode, use) {
    connection <- file(description, mode)
    on.exit(close(connection))
    use(connection)
  }

  model <- name <- arguments <- home <- generators <- NULL
  action <- load_model
  while (length(with_file("stdin", "r", function(from) readLines(from, 1L)))) {
    reply <- answer(action, with_file(file.path(folder, "request"), "rb", read_value))
    with_file(file.path(folder, "reply"), "wb", function(to) write_value(reply, to))
    if (sink.number(type = "message") != 2L) sink(type = "message")
    cat(done, file = stderr())
    flush(stderr())
    action <- run_model
  }
})
