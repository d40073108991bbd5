# Serves runs of one R function to r_function.py, in base R alone. r_values.py describes the binary values.
# It keeps to an environment of its own, so that a model may clear or fill the global one.
local(envir = new.env(parent = baseenv()), {
  folder <- Sys.getenv("BAYESCAL_R_FOLDER")
  done <- Sys.getenv("BAYESCAL_R_DONE")

  read_text <- function(from, count) {
    text <- readBin(from, "character", count)
    Encoding(text) <- "UTF-8"
    text
  }

  read_value <- function(from) {
    head <- readBin(from, "integer", 3L, size = 4L, endian = "little")
    value <- switch(head[1] + 1L,
      NULL,
      readBin(from, "double", head[2], endian = "little"),
      read_text(from, head[2]),
      lapply(seq_len(head[2]), function(item) read_value(from)),
      readBin(from, "double", head[2], endian = "little") != 0
    )
    for (attribute in seq_len(head[3])) {
      name <- read_text(from, 1L)
      attr(value, name) <- read_value(from)
    }
    value
  }

  write_value <- function(value, to) {
    kind <- if (is.null(value)) 0L else if (is.character(value)) 2L else if (is.list(value)) 3L else 1L
    kept <- if (is.array(value)) list(dim = dim(value), dimnames = unname(dimnames(value))) else list(names = names(value))
    kept <- kept[lengths(kept) > 0L]
    writeBin(c(kind, length(value), length(kept)), to, size = 4L, endian = "little")
    if (kind == 1L) writeBin(as.double(value), to, endian = "little")
    if (kind == 2L) writeBin(enc2utf8(as.character(value)), to, useBytes = TRUE)
    if (kind == 3L) for (item in value) write_value(item, to)
    for (name in names(kept)) {
      writeBin(name, to)
      write_value(unname(kept[[name]]), to)
    }
  }

  holds_numbers <- function(value) is.numeric(value) || is.logical(value)

  # Numbers as they are, and anything else as a few words for an error message.
  plain <- function(value) {
    if (isS4(value) && length(dim(value)) == 2L) value <- tryCatch(as.matrix(value), error = function(error) value)
    if (is.data.frame(value) && all(vapply(value, holds_numbers, NA))) {
      value <- as.matrix(value)
    } else if (is.list(value) && length(unique(lengths(value))) == 1L && all(vapply(value, holds_numbers, NA))) {
      value <- vapply(value, as.double, numeric(length(value[[1]])))
    }
    if (holds_numbers(value) && !isS4(value)) unclass(value) else paste("an R", class(value)[1], "and not numbers")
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

  load_model <- function(request) {
    options(warn = 1, device = function(...) grDevices::pdf(NULL))
    # Whatever the file draws at random as it loads is then the same in every worker.
    set.seed(1L)
    source(request$path)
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

  model <- name <- arguments <- NULL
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
