# A Markov cohort model with the states healthy, sick, sicker and dead. Nothing in it is special to bayescal.

run_cohort <- function(params, years = 30) {
  survive <- 0.995^c(healthy = 1, sick = params[["hr_s1"]], sicker = params[["hr_s2"]])
  states <- c(names(survive), "dead")
  moves <- matrix(0, 4, 4, dimnames = list(states, states))
  moves["healthy", "sick"] <- 0.15
  moves["sick", c("healthy", "sicker")] <- c(0.5, params[["p_s1s2"]])
  moves[, "dead"] <- c(1 - survive, 0)
  diag(moves) <- 1 - rowSums(moves)
  if (any(moves < 0)) stop("the chances of leaving a state add up to more than 1")

  trace <- matrix(0, years, 4, dimnames = list(NULL, states))
  cohort <- c(1, 0, 0, 0)
  for (year in seq_len(years)) {
    cohort <- cohort %*% moves
    trace[year, ] <- cohort
  }

  alive <- 1 - trace[, "dead"]
  ill <- trace[, "sick"] + trace[, "sicker"]
  list(
    survival = alive,
    prevalence = ill / alive,
    proportion_sick = (trace[, "sick"] / ill)[c(10, 20, 30)],
    qalys = sum(trace %*% c(1, 0.75, 0.5, 0) / 1.03^seq_len(years)),
    trace = trace
  )
}
