# R's end of the exchange that measure.py describes. The first argument is a script, and the rest are its `arguments`.
# It defines `timed`, which makes one call and gives the reply as JSON.
arguments <- commandArgs(trailingOnly = TRUE)[-1]
source(commandArgs(trailingOnly = TRUE)[1])

requests <- file("stdin", "r")
ready <- FALSE
while (length(readLines(requests, 1))) {
  cat("\nreply ", if (ready) timed() else "{}", "\n", sep = "")
  flush(stdout())
  ready <- TRUE
}
