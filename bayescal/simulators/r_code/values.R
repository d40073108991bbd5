# Values in the binary form that r_values.py describes.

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
    as.integer(readBin(from, "double", head[2], endian = "little")),
    readBin(from, "raw", head[2])
  )
  for (attribute in seq_len(head[3])) {
    name <- read_text(from, 1L)
    setting <- read_value(from)
    attr(value, name) <- if (name == "row.names" && is.double(setting)) as.character(setting) else setting
  }
  value
}

write_value <- function(value, to) {
  kind <- switch(typeof(value), "NULL" = 0L, character = 2L, list = 3L, raw = 6L, 1L)
  kept <- list(names = names(value))
  if (is.array(value)) kept <- list(dim = dim(value), dimnames = unname(dimnames(value)), dims = names(dimnames(value)))
  kept <- kept[lengths(kept) > 0L]
  writeBin(c(kind, length(value), length(kept)), to, size = 4L, endian = "little")
  if (kind == 1L) writeBin(as.double(value), to, endian = "little")
  if (kind == 2L) write_text(as.character(value), to)
  if (kind == 3L) for (item in value) write_value(item, to)
  if (kind == 6L) writeBin(as.vector(value), to)
  for (name in names(kept)) {
    write_text(name, to)
    write_value(unname(kept[[name]]), to)
  }
}
