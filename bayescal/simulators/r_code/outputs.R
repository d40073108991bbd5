# From what a model returns to plain arrays with their labels.

holds_numbers <- function(value) is.numeric(value) || is.logical(value)

# The bit64 package keeps a 64-bit integer in the bits of a double. NULL if a double cannot hold it.
from_integer64 <- function(value) {
  bytes <- writeBin(as.vector(unclass(value)), raw(), endian = "little")
  words <- matrix(readBin(bytes, "integer", length(bytes) / 2L, size = 2L, signed = FALSE, endian = "little"), 4L)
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
  in_order <- function(column) as.double(if (by_name) column[rows] else column)
  columns <- vapply(value, in_order, numeric(length(value[[1L]])))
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
  if (is.null(dimnames(value))) return(`names<-`(value, mend(names(value))))
  dimnames(value) <- lapply(dimnames(value), mend)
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

list_as_matrix <- function(value) {
  for (at in which(vapply(unclass(value), inherits, NA, "integer64"))) value[[at]] <- plain(value[[at]])
  if (!all(vapply(value, holds_numbers, NA))) return(value)
  if (is.data.frame(value)) as.matrix(value) else if (length(unique(lengths(value))) == 1L) as_columns(value) else value
}

# Numbers as they are, and anything else as a few words for an error message.
plain <- function(value) {
  if (inherits(value, "integer64")) {
    value <- from_integer64(value)
    if (is.null(value)) return("an R integer64 with more digits than a double holds")
  }
  if (is.list(value)) value <- list_as_matrix(value)
  if (isS4(value) && length(dim(value)) == 2L) value <- tryCatch(as.matrix(value), error = function(error) value)
  if (!holds_numbers(value) || isS4(value)) return(paste("an R", class(value)[1], "and not numbers"))
  with_decimal_points(unclass(with_times(value)))
}

# The titles of columns that may label a data frame's rows, where it lacks deSolve's "time".
label_titles <- c("year", "age", "age_group", "date", "month", "week", "day", "cycle", "sex", "group", "stage")

# A table's columns as outputs, with their rows' labels as names.
columns_of <- function(table, request) {
  titles <- colnames(table)
  is_frame <- is.data.frame(table)
  row_names <- if (is_frame && is.character(attr(table, "row.names")) && !request$vectorized) rownames(table)
  table <- unclass(table)
  column <- if (is_frame) function(at) table[[at]] else function(at) table[, at]
  at_labels <- if (request$vectorized) NA else label_column(table, titles, is_frame, request$wanted)
  columns <- vector("list", length(titles))
  names(columns) <- titles
  for (at in which(is.null(request$wanted) | titles %in% request$wanted)) {
    values <- column(at)
    size <- request$sizes[match(titles[at], request$wanted)]
    labels <- if (!is.na(at_labels)) row_labels(column(at_labels), is_frame, size)
    if (is.null(dim(values)) && length(labels %or% row_names)) names(values) <- labels %or% row_names
    columns[[at]] <- values
  }
  columns
}

# Of several such columns, as of years and ages, nothing says which one a target's labels are from.
label_column <- function(table, titles, is_frame, wanted) {
  clock <- match("time", tolower(titles))
  if (!is.na(clock) || !is_frame) return(clock)
  found <- which(tolower(titles) %in% setdiff(label_titles, tolower(wanted)))
  found <- found[vapply(table[found], function(column) length(unique(column)) > 1L, NA)]
  if (length(found) == 1L) found else NA
}

# A data frame with as many rows as its target may count time in other units. So its labels are given as R's names,
# such as X5, which are matched if any is among the target's labels, and otherwise go by position.
row_labels <- function(labels, is_frame, size) {
  if (!is_frame || isTRUE(size != length(labels))) return(as.character(labels))
  if (isTRUE(size == length(labels)) && !anyDuplicated(labels)) make.names(labels)
}

# What a model returned as a named list, or NULL if it names no outputs.
named_outputs <- function(returned, request) {
  if (is.data.frame(returned) || (is.matrix(returned) && !is.null(colnames(returned)))) {
    return(columns_of(returned, request))
  }
  if (is.environment(returned)) return(as.list(returned, sorted = TRUE))
  if (!is.null(names(returned)) && (is.list(returned) || holds_numbers(returned))) as.list(returned)
}

# One run's `numbers`, end to end, and the `layout` that says what they are. Runs of one layout travel together.
unpacked <- function(returned, request) {
  all <- named_outputs(returned, request)
  entries <- if (is.null(all)) list(returned) else unclass(all)
  if (!is.null(all)) entries <- entries[match(request$wanted %or% unique(names(all)), names(all), 0L)]
  usable <- rep(TRUE, length(entries))
  for (at in seq_along(entries)) {
    if (is.object(entries[[at]]) || !holds_numbers(entries[[at]])) {
      entries[[at]] <- plain(entries[[at]])
      usable[at] <- !is.character(entries[[at]])
    }
  }
  list(
    numbers = unlist(entries[usable], use.names = FALSE),
    layout = list(names(all), lengths(entries), lapply(entries, attributes), entries[!usable]),
    entries = entries,
    names = names(all)
  )
}

# Runs of one layout, as the first one's entries and a column of numbers for each.
packed <- function(first, ids, numbers) {
  entries <- lapply(first$entries, function(entry) if (is.character(entry)) entry else plain(entry))
  numbers <- as.double(unlist(numbers))
  list(
    ids = ids, entries = unname(entries), kept = names(entries), names = first$names, numbers = numbers,
    state = first$state %or% NA
  )
}

`%or%` <- function(value, otherwise) if (is.null(value)) otherwise else value
