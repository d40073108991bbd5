# One task's share of a request: Rscript model.R REQUEST TASK TASKS
arguments <- commandArgs(trailingOnly = TRUE)
request <- read.csv(arguments[1], check.names = FALSE)
task <- as.integer(arguments[2])
tasks <- as.integer(arguments[3])

years <- c(1, 5, 10)
run_model <- function(p) p$cured + (1 - p$cured) * exp(-p$rate * years)

mine <- request[seq_len(nrow(request)) %% tasks == task %% tasks, ]
if (nrow(mine) == 0) quit()
outputs <- t(sapply(seq_len(nrow(mine)), function(row) {
  set.seed(mine$seed[row])
  tryCatch(run_model(mine[row, ]), error = function(e) rep(NA, length(years)))
}))
colnames(outputs) <- sprintf("survival[%d]", years)

# A file that ends in .tmp is not read, so a task that is killed leaves nothing half-written.
answers <- file.path(dirname(arguments[1]), "done", sprintf("%d-%s", task, basename(arguments[1])))
write.csv(cbind(run = mine$run, outputs), paste0(answers, ".tmp"), row.names = FALSE)
invisible(file.rename(paste0(answers, ".tmp"), answers))
