# Python draws each figure, and its pixels go to R's current device.

# Sharp on a screen and in a report.
dots_per_inch <- 200L

show_figure <- function(kind, ...) {
  inches <- grDevices::dev.size("in")
  figure <- in_python("plot", list(inches = inches, dpi = dots_per_inch, kind = kind, arguments = list(...)))
  pixels <- readBin(figure$pixels, "integer", prod(figure$size), size = 4L, endian = "little")
  image <- structure(pixels, dim = figure$size, class = "nativeRaster", channels = 4L)
  previous <- graphics::par(mar = rep(0, 4L))
  on.exit(graphics::par(previous))
  graphics::plot.new()
  graphics::plot.window(c(0, figure$size[2L]), c(0, figure$size[1L]), xaxs = "i", yaxs = "i", asp = 1)
  graphics::rasterImage(image, 0, 0, figure$size[2L], figure$size[1L])
}

plot.bayescal_fit <- function(x, type = c("prior_posterior", "fit", "pairs", "sensitivity", "validation"),
                              which = NULL, ...) {
  type <- match.arg(type)
  if (type == "validation") show_figure(type, x) else show_figure(type, x, which)
  invisible(x)
}

plot.bayescal_check <- function(x, ...) {
  show_figure(x$figure)
  invisible(x)
}

plot.bayescal_profile <- plot.bayescal_check
