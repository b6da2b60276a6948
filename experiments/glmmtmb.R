# Fits glmmTMB for waiting.py and versus_glmmtmb.py, and prints numbers on one line.
# Arguments: the work, a CSV file, the formula, the family, the zero formula and the dispersion formula.
args <- commandArgs(TRUE)
table <- read.csv(args[2])
seconds <- function(work) system.time(work)[["elapsed"]]
fit <- function(rows) suppressWarnings(glmmTMB::glmmTMB(
  as.formula(args[3]), rows, family = get(args[4], asNamespace("glmmTMB")),
  ziformula = as.formula(args[5]), dispformula = as.formula(args[6])
))

log_score <- function(model, rows) {
  part <- function(type) predict(model, rows, type = type)
  mean <- part("conditional"); size <- part("disp"); extra <- part("zprob")
  if (args[4] == "betabinomial") {
    own <- exp(lchoose(rows$m, rows$y) + lbeta(rows$y + mean * size, rows$m - rows$y + (1 - mean) * size) -
               lbeta(mean * size, (1 - mean) * size))
  } else {
    own <- dnbinom(rows$y, size, mu = mean)
    if (args[4] == "truncated_nbinom2") {
      mean <- exp(part("link"))
      own <- dnbinom(rows$y, size, mu = mean) / (1 - dnbinom(0, size, mu = mean))
    }
  }
  sum(log((1 - extra) * own + extra * (rows$y == 0)))
}

if (args[1] == "time") {
  # Loading the package and one fit, and then the quickest of five more.
  cat(seconds({ suppressWarnings(library(glmmTMB)); fit(table) }), min(replicate(5, seconds(fit(table)))))
} else if (args[1] == "aic") {
  value <- AIC(fit(table))
  cat(if (is.na(value)) "nan" else format(value, digits = 12))
} else {
  scores <- sapply(unique(table$fold), function(k) log_score(fit(table[table$fold != k, ]), table[table$fold == k, ]))
  cat(format(sum(scores), digits = 12))
}
