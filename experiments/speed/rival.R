# Times the R package mixlink through its documented functions, for benchmark.py. Prints one number.
# Arguments: the work, a CSV of y, m and the design's columns, beta, pi and kappa.
suppressMessages(library(mixlink))
args <- commandArgs(TRUE)
numbers <- function(text) as.numeric(strsplit(text, ",")[[1]])
table <- read.csv(args[2])
y <- table$y; m <- table$m; X <- as.matrix(table[, -(1:2)])
beta <- numbers(args[3]); weights <- numbers(args[4]); kappa <- numbers(args[5])
binomial <- any(m > 1)
seconds <- function(work) system.time(capture.output(work))[["elapsed"]]

if (args[1] == "likelihood") {
  value <- if (binomial) {
    function() d.mixlink.binom(y, m, plogis(X %*% beta), weights, kappa, log = TRUE)
  } else {
    function() d.mixlink.pois(y, exp(X %*% beta), weights, kappa, log = TRUE)
  }
  times <- if (binomial) 5 else 100
  cat(min(replicate(5, seconds(for (i in 1:times) value()))) / times)
} else {
  cat(seconds(mle.mixlink.binom.x(y, m, X, length(weights))))
}
