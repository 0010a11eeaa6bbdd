# Times any call, for serve.R. Arguments: a CSV file, its factors, set-up code, the call.
factors <- strsplit(arguments[2], ",")[[1]]
frame <- read.csv(arguments[1], colClasses = setNames(rep("factor", length(factors)), factors))
invisible(suppressMessages(eval(parse(text = arguments[3]))))
timed <- function() sprintf('{"seconds": %.6f}', system.time(eval(parse(text = arguments[4])))[["elapsed"]])
