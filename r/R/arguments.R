# R's values with a tag that says what each is. bayescal/r_package/arguments.py reads them.

# A named list, even when it is empty.
fields <- function(...) {
  entries <- list(...)
  if (length(entries)) entries else structure(list(), names = character())
}

tag <- function(kind, value = NULL, name = NULL) list(kind = kind, value = value, name = name)

tagged <- function(x, models = NULL) UseMethod("tagged")

tagged.bayescal_model <- function(x, models = NULL) tag("function", models$add(x))

tagged.bayescal_file <- function(x, models = NULL) tag("file", x$content, x$name)

tagged.bayescal_fit <- function(x, models = NULL) tag("result", x$file)

tagged.bayescal_recipe <- function(x, models = NULL) tag("recipe", tagged(x$arguments, models), x$name)

# Row names are labels only if they are text. Numbers are what is left of the rows' positions.
tagged.data.frame <- function(x, models = NULL) {
  as_sent <- function(column) if (inherits(column, c("POSIXt", "difftime"))) format(column) else unname(column)
  rows <- attr(x, "row.names")
  tag("frame", lapply(lapply(x, as_sent), tagged), if (is.character(rows)) rows)
}

tagged.list <- function(x, models = NULL) {
  if (anyDuplicated(names(x))) {
    fail("A list has the name '", names(x)[anyDuplicated(names(x))], "' twice. Give each entry a name of its own.")
  }
  if (!all(nzchar(names(x)))) fail("A list has entries with and without names. Name them all.")
  tag(if (is.null(names(x))) "list" else "named", lapply(x, tagged, models))
}

tagged.default <- function(x, models = NULL) {
  if (is.null(x)) return(tag("null"))
  if (is.character(x) && !is.null(names(x))) return(tagged(as.list(x)))
  if (inherits(x, c("character", "factor", "Date"))) return(tag("text", as.character(x)))
  if (is.list(x)) return(tagged.list(unclass(x), models))
  tagged_numbers(x)
}

tagged_numbers <- function(x) {
  if (is.logical(x) && !anyNA(x)) return(tag("logical", unclass(x)))
  if (!is.numeric(x) && !is.logical(x)) {
    fail("An R ", class(x)[1L], " cannot be used here. Give numbers, text, a list, or a call such as prior_normal().")
  }
  tag("numbers", unclass(x))
}

# A call of Python's, to be made when it is needed. It stays a plain R object, which can be saved.
recipe <- function(.name, ...) {
  structure(list(name = .name, arguments = Filter(Negate(is.null), fields(...))), class = "bayescal_recipe")
}

print.bayescal_recipe <- function(x, ...) {
  cat("<", x$name, ">\n", sep = "")
  utils::str(x$arguments, no.list = TRUE, give.attr = FALSE, max.level = 1L)
  invisible(x)
}

# A data frame or a file as a file's content, so that a result does not depend on the file staying where it is.
as_file <- function(source, name) {
  if (is.data.frame(source)) {
    name <- paste0(gsub("[^[:alnum:]_.]", "_", name), ".rds")
    content <- serialize(as.data.frame(source), NULL, version = 2L)
  } else if (is_text(source) && utils::file_test("-f", source)) {
    name <- basename(source)
    content <- readBin(source, "raw", file.size(source))
  } else {
    fail("There is no file ", deparse(source, nlines = 1L), " in ", getwd(), ". Give a file's path, or a data frame.")
  }
  structure(list(name = name, content = content), class = "bayescal_file")
}

is_text <- function(x) is.character(x) && length(x) == 1L

is_table <- function(x) is.data.frame(x) || is_text(x)

expanded <- function(path) if (is.character(path)) path.expand(path) else path
