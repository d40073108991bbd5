# Running the user's functions: in this session, or on a cluster.

# Each worker gets this many chunks in a round, so that a slow run holds up the others less.
chunks_per_worker <- 4L
# Long enough to dwarf the cost of sending a chunk.
chunk_seconds <- 0.05
# A larger object goes to the workers only if some code names it.
large_bytes <- 1e7

as_model <- function(run, name, args = list(), here = FALSE) {
  if (!is.function(run)) return(run)
  if (!is.list(args) || sum(nzchar(names(args))) != length(args)) {
    fail("Give `args` as a named list of the model's further arguments, such as list(cycles = 30).")
  }
  structure(list(run = run, name = name, args = args, here = here), class = "bayescal_model")
}

name_of <- function(code, otherwise) if (is.name(code)) as.character(code) else otherwise

# Makes runs, with the model's warnings counted and not shown. Workers need not have this package.
run_quietly <- function(code, model, request, ...) {
  warned <- list(count = 0L)
  note <- function(warning) {
    warned <<- list(count = warned$count + 1L, first = c(warned$first, conditionMessage(warning))[1L])
    tryInvokeRestart("muffleWarning")
  }
  reply <- withCallingHandlers(code$run_some(model, request, ...), warning = note)
  c(reply, list(warned = warned))
}

# The functions among one job's arguments.
new_models <- function(code, timeout) {
  models <- list()
  cluster <- NULL
  warned <- list(count = 0L)
  generator <- get0(".Random.seed", globalenv())
  kinds <- RNGkind()
  home <- getwd()
  add <- function(given) {
    model <- code$new_model(given$run, given$name, given$args)
    model$here <- given$here
    if (!given$here) model$timeout <- timeout
    models[[length(models) + 1L]] <<- model
    list(
      id = length(models), name = given$name, takes_seed = code$takes_seed(model),
      version = as.character(getRversion()), source = deparse(given$run)
    )
  }
  run <- function(id, request) {
    here <- is.null(cluster) || models[[id]]$here
    replies <- if (here) list(run_quietly(code, models[[id]], request)) else run_on(cluster, id, request)
    part <- function(name) do.call(c, lapply(replies, `[[`, name))
    for (each in lapply(replies, `[[`, "warned")) {
      warned <<- list(count = warned$count + each$count, first = c(warned$first, each$first)[1L])
    }
    list(groups = c(list(), part("groups")), failures = part("failures"), misuse = part("misuse"))
  }
  list(
    add = add,
    run = run,
    share = function(workers) cluster <<- new_cluster(workers, code, models),
    warning = function() {
      if (warned$count) paste0("model-warnings: The model gave ", warned$count, " warnings. The first: ", warned$first)
    },
    close = function() {
      restore_generator(generator, kinds)
      setwd(home)
      if (isTRUE(cluster$own)) try(parallel::stopCluster(cluster$nodes), silent = TRUE)
    }
  )
}

# Every run sets the seed, which must not change what the user draws next.
restore_generator <- function(state, kinds) {
  if (!identical(RNGkind(), kinds)) suppressWarnings(do.call(RNGkind, as.list(kinds)))
  workspace <- globalenv()
  if (!is.null(state)) workspace$.Random.seed <- state
  if (is.null(state) && exists(".Random.seed", workspace)) rm(".Random.seed", envir = workspace)
}

count_of <- function(workers) {
  if (inherits(workers, "cluster")) return(length(workers))
  if (!is.numeric(workers) || length(workers) != 1L || !isTRUE(workers >= 1 && workers %% 1 == 0)) {
    fail("workers is ", deparse(workers, nlines = 1L), ". Give a whole number, or a cluster from makeCluster().")
  }
  workers
}

# A function that can be sent to a worker without this package's namespace.
portable <- function(f) `environment<-`(f, baseenv())

new_cluster <- function(workers, code, models) {
  own <- !inherits(workers, "cluster")
  if (own && count_of(workers) == 1L) return(NULL)
  cluster <- list2env(list(own = own, nodes = if (own) parallel::makeCluster(workers) else workers, size = 1L))
  ready <- FALSE
  on.exit(if (own && !ready) parallel::stopCluster(cluster$nodes))
  attached <- rev(sub("^package:", "", grep("^package:", search(), value = TRUE)))
  libraries <- vapply(getLoadedDLLs(), `[[`, "", "path")
  libraries <- libraries[!names(libraries) %in% loadedNamespaces() & !startsWith(libraries, R.home())]
  kept <- list(code = code, models = models, run = portable(run_quietly))
  # As bytes, so that nothing is unpacked before the packages that it needs can be found.
  parcel <- serialize(list(objects = workspace_for(models), kept = kept), NULL)
  on_workers(cluster, list(NULL)[rep(1L, length(cluster$nodes))], prepare_worker,
             .libPaths(), getwd(), setdiff(attached, "bayescal"), libraries, parcel)
  ready <- TRUE
  cluster
}

prepare_worker <- function(nothing, paths, folder, packages, libraries, parcel) {
  .libPaths(c(paths, .libPaths()))
  if (dir.exists(folder)) setwd(folder)
  for (package in packages) suppressWarnings(require(package, character.only = TRUE, quietly = TRUE))
  for (library in libraries) try(dyn.load(library), silent = TRUE)
  parcel <- unserialize(parcel)
  for (name in names(parcel$objects)) {
    # Compiled code does not survive the journey, so a worker's own copy is kept.
    compiled <- FALSE
    serialize(parcel$objects[[name]], NULL, refhook = function(x) {
      compiled <<- compiled || typeof(x) == "externalptr"
      NULL
    })
    keep <- compiled && is.function(get0(name, globalenv(), inherits = FALSE))
    if (!keep) assign(name, parcel$objects[[name]], globalenv())
  }
  for (model in parcel$kept$models) model$home <- getwd()
  options(bayescal.worker = parcel$kept)
  NULL
}

# The objects of the workspace, and of whatever was attach()ed, that a model could use.
workspace_for <- function(models) {
  places <- grep("^(package:|tools:|Autoloads$|devtools_shims$)", search(), value = TRUE, invert = TRUE)
  objects <- do.call(c, lapply(places, function(place) as.list(as.environment(place), all.names = TRUE)))
  objects <- objects[!duplicated(names(objects)) & names(objects) != ".Random.seed"]
  functions <- function(x) if (is.list(x)) rapply(unclass(x), list, "function", how = "unlist") else list(x)
  near <- lapply(models, function(model) c(model$run, model$args, enclosed(model$run)))
  code <- Filter(is.function, unlist(lapply(c(objects, unlist(near, FALSE)), functions), use.names = FALSE))
  text <- paste(unlist(lapply(code, deparse)), collapse = "\n")
  is_wanted <- function(name) utils::object.size(objects[[name]]) < large_bytes || grepl(name, text, fixed = TRUE)
  objects[vapply(names(objects), is_wanted, NA)]
}

enclosed <- function(f) {
  home <- environment(f)
  if (is.null(home) || identical(home, topenv(home))) return(list())
  lapply(ls(home), function(name) tryCatch(get(name, home), error = function(error) NULL))
}

# After an interrupt a cluster still owes its last answers, so each answer says which question it is for.
on_workers <- function(cluster, items, f, ...) {
  session$questions <- question <- sum(session$questions, 1L)
  answer <- function(item, question, f, ...) list(question = question, value = f(item, ...))
  answers <- tryCatch(
    parallel::clusterApplyLB(cluster$nodes, items, portable(answer), question, portable(f), ...),
    error = function(error) fail("A worker failed: ", conditionMessage(error), ". Try workers = 1 to see why.")
  )
  if (!all(vapply(answers, function(each) is.list(each) && identical(each$question, question), NA))) {
    fail("The cluster is still answering a call that was interrupted. Stop it, and make a new one.")
  }
  lapply(answers, `[[`, "value")
}

# One round of runs. How they are shared out depends on the clock, but no run's result does.
run_on <- function(cluster, id, request) {
  runs <- length(request$ids)
  size <- min(cluster$size, ceiling(runs / length(cluster$nodes)))
  taken <- seq_len(min(runs, size * chunks_per_worker * length(cluster$nodes)))
  chunks <- lapply(unname(split(taken, (taken - 1L) %/% size)), function(at) {
    for (name in c("ids", "seeds", "n")) request[name] <- list(request[[name]][at])
    if (!request$vectorized) request$x <- request$x[, at, drop = FALSE]
    request
  })
  replies <- on_workers(cluster, chunks, run_chunk, id)
  seconds <- sum(vapply(replies, `[[`, 0, "seconds"))
  cluster$size <- max(1L, min(4L * cluster$size, floor(chunk_seconds * length(taken) / seconds), 1e4))
  replies
}

run_chunk <- function(request, id) {
  kept <- getOption("bayescal.worker")
  started <- proc.time()[[3L]]
  reply <- kept$run(kept$code, kept$models[[id]], request, seconds = 1)
  c(reply, seconds = proc.time()[[3L]] - started)
}
