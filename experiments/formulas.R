# For each formula: the rank of its design, and a least-squares fit's residual sum of squares and predictions.
# formulas.py runs this with the paths of the table, the formulas and the answers.
library(splines)
paths <- commandArgs(trailingOnly = TRUE)
table <- read.csv(paths[1], stringsAsFactors = TRUE)
table$date <- as.Date(as.character(table$date))
fitted_rows <- table[!table$new, ]
new_rows <- table[table$new, ]

answer <- function(text) {
  fit <- lm(as.formula(text), fitted_rows, tol = 1e-10)
  numbers <- c(nobs(fit), fit$rank, deviance(fit), predict(fit, new_rows))
  paste(c(text, sprintf("%.10g", numbers)), collapse = "\t")
}
attempt <- function(text) tryCatch(suppressWarnings(answer(text)), error = function(error) text)
writeLines(vapply(readLines(paths[2]), attempt, ""), paths[3])
