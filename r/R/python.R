# The Python process that does the statistics. bayescal/r_package/server.py describes the messages.

protocol <- "1"
session <- new.env(parent = emptyenv())

fail <- function(..., class = character(), path = NULL) {
  # R cuts a message off at 1,000 characters, and the remedy comes last.
  previous <- options(warning.length = 8170L)
  on.exit(options(previous))
  stop(errorCondition(paste0(...), path = path, class = union(class, "bayescal_error")))
}

caution <- function(text) {
  previous <- options(warning.length = 8170L)
  on.exit(options(previous))
  warning(warningCondition(text, code = sub(":.*", "", text), class = "bayescal_warning"))
}

start_server <- function(python) {
  log <- tempfile("bayescal-", fileext = ".log")
  script <- system.file("start.py", package = "bayescal", mustWork = TRUE)
  printed <- output_of(python, c(script, Sys.getpid(), log))
  words <- unlist(strsplit(grep("^ready ", printed, value = TRUE), " "))
  if (length(words) != 5L) {
    cause <- c(printed[!printed %in% c("missing", "")], last_lines(log))
    fail("bayescal's Python side is not set up in ", python, ". ", how_to_set_up(), paste0("\n", cause, collapse = ""))
  }
  if (words[2L] != protocol) {
    fail("This R package and its Python side are of different versions. Install both anew. ", how_to_set_up())
  }
  folder <- rawToChar(as.raw(strtoi(regmatches(words[5L], gregexpr("..", words[5L]))[[1L]], 16L)))
  Encoding(folder) <- "UTF-8"
  # The code that calls a model is the same as under bc.RFunction, so it is kept once, on the Python side.
  code <- new.env(parent = baseenv())
  for (part in c("values.R", "outputs.R", "calls.R", "runs.R")) {
    sys.source(file.path(folder, part), code, keep.source = FALSE)
  }
  list(python = python, owner = Sys.getpid(), port = as.integer(words[3L]), token = words[4L], code = code, log = log)
}

last_lines <- function(log) if (file.exists(log)) utils::tail(readLines(log, warn = FALSE), 5L)

connect <- function(server) {
  open <- function() socketConnection("127.0.0.1", server$port, blocking = TRUE, open = "r+b", timeout = 600L)
  connection <- tryCatch(suppressWarnings(open()), error = function(error) NULL)
  if (!is.null(connection)) writeBin(charToRaw(server$token), connection)
  connection
}

# A server that is free and answers. A forked process, or a model that itself calibrates, gets one of its own.
take_server <- function() {
  server <- session$server
  session$server <- NULL
  python <- find_python()
  if (identical(server$owner, Sys.getpid()) && identical(server$python, python)) server else start_server(python)
}

send <- function(server, connection, value) {
  buffer <- rawConnection(raw(), "wb")
  on.exit(close(buffer))
  server$code$write_value(value, buffer)
  bytes <- rawConnectionValue(buffer)
  suspendInterrupts(writeBin(c(writeBin(as.double(length(bytes)), raw(), endian = "little"), bytes), connection))
}

receive <- function(server, connection) {
  # Short waits let every console notice an interrupt.
  while (!socketSelect(list(connection), timeout = 0.2)) Sys.sleep(0)
  size <- readBin(connection, "double", endian = "little")
  bytes <- if (length(size)) readBin(connection, "raw", size)
  if (!length(size) || length(bytes) < size) {
    cause <- paste0("\n", last_lines(server$log), collapse = "")
    fail("bayescal's Python process has ended, perhaps for lack of memory. With `store`, call again to resume.", cause)
  }
  buffer <- rawConnection(bytes)
  on.exit(close(buffer))
  server$code$read_value(buffer)
}

is_open <- function(connection) {
  now <- tryCatch(getConnection(connection), error = function(error) NULL)
  identical(attr(now, "conn_id"), attr(connection, "conn_id"))
}

# Answers the server until the job is over, and returns its last message.
converse <- function(server, connection, models) {
  repeat {
    received <- receive(server, connection)
    if (received$kind %in% c("done", "error")) return(received)
    if (received$kind == "say") {
      message(received$text, appendLF = FALSE)
      next
    }
    reply <- models$run(received$id, received$request)
    if (!is_open(connection)) fail("The model closed R's connections. Take closeAllConnections() out of it.")
    send(server, connection, reply)
  }
}

# After an interrupt, waits a little for the server to take another job. By then it has closed the store.
wait_until_idle <- function(server) {
  connection <- connect(server)
  if (is.null(connection)) return()
  on.exit(close(connection))
  send(server, connection, list(job = "version", arguments = tagged(fields()), folder = tempdir(), interactive = FALSE))
  socketSelect(list(connection), timeout = 10)
}

# Does one job in Python, with the runs of any model among its arguments made here or on `workers`.
in_python <- function(job, arguments, workers = 1L, timeout = NULL) {
  force(arguments)
  server <- take_server()
  on.exit(session$server <- server)
  models <- new_models(server$code, timeout)
  on.exit(models$close(), add = TRUE)
  request <- list(job = job, arguments = tagged(arguments, models), folder = getwd(), interactive = interactive())
  models$share(workers)
  connection <- connect(server)
  if (is.null(connection)) {
    server <- start_server(server$python)
    connection <- connect(server)
  }
  if (is.null(connection)) fail("R cannot reach its Python process. Allow R to connect to 127.0.0.1, this computer.")
  last <- NULL
  on.exit(after = FALSE, add = TRUE, {
    if (is_open(connection)) close(connection)
    if (is.null(last)) wait_until_idle(server)
  })
  send(server, connection, request)
  last <- converse(server, connection, models)
  for (text in c(models$warning(), last$warnings)) caution(text)
  if (last$kind == "error") fail(last$text, class = last$classes, path = last$path)
  last$value
}
