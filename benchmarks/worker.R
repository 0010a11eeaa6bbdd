# Times lme4's fit, for serve.R. Arguments: file, formula, factors, number of refits.
suppressMessages(library(lme4))
factors <- strsplit(arguments[3], ",")[[1]]
frame <- read.csv(arguments[1], colClasses = setNames(rep("character", length(factors)), factors))
refits <- as.integer(arguments[4])
control <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")

fit <- function() lmer(as.formula(arguments[2]), frame, control = control)
with_variances <- function(model) list(model = model, variances = VarCorr(model))
if (refits == 0) {
  job <- function() list(with_variances(fit()))
} else {
  first <- fit()
  responses <- frame[paste0("y", seq_len(refits) - 1)]
  job <- function() lapply(responses, function(y) with_variances(refit(first, y, control = control)))
}

timed <- function() {
  start <- Sys.time()
  results <- job()
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  criteria <- sprintf("%.8f", vapply(results, function(result) REMLcrit(result$model), numeric(1)))
  sprintf('{"seconds": %.9f, "criterion": %s, "criteria": [%s], "evaluations": %d}',
          seconds, criteria[1], paste(criteria, collapse = ", "), as.integer(results[[1]]$model@optinfo$feval))
}

invisible(with_variances(lmer(Reaction ~ Days + (Days | Subject), sleepstudy, control = control)))
