# Fits glmmTMB for waiting.py, and prints numbers on one line.
# Arguments: the work, a CSV file, the formula, the family, the zero formula and the dispersion formula.
args <- commandArgs(TRUE)
table <- read.csv(args[2])
seconds <- function(work) system.time(work)[["elapsed"]]
fit <- function(rows) suppressWarnings(glmmTMB::glmmTMB(
  as.formula(args[3]), rows, family = get(args[4], asNamespace("glmmTMB")),
  ziformula = as.formula(args[5]), dispformula = as.formula(args[6])
))

if (args[1] == "time") {
  # The quickest of six fits, of which the first also loads the package.
  cat(min(replicate(6, seconds(fit(table)))))
} else {
  value <- AIC(fit(table))
  cat(if (is.na(value)) "nan" else format(value, digits = 12))
}
