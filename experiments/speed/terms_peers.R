# Fits one model of terms.py by glmmTMB, and by mgcv if it has a smooth.
# Arguments: a CSV file of rows, the formula, the family, and the zero and dispersion formulas. It prints JSON.
suppressWarnings(suppressMessages({ library(glmmTMB); library(mgcv) }))
args <- commandArgs(TRUE)
rows <- read.csv(args[1], stringsAsFactors = TRUE)
family <- get(args[3])
fit <- function() suppressWarnings(glmmTMB(
  as.formula(args[2]), rows, family, ziformula = as.formula(args[4]), dispformula = as.formula(args[5])
))
model <- fit()
found <- list(seconds = min(replicate(2, system.time(fit())[["elapsed"]])), log_likelihood = -model$fit$objective)
if (grepl("\\bs\\(", args[2])) {
  smooth <- gam(as.formula(args[2]), if (args[3] == "nbinom2") nb() else family(), rows, method = "REML",
                knots = list(month = c(0.5, 12.5)))
  curve <- predict(smooth, se.fit = TRUE)
  found <- c(found, list(estimate = as.numeric(curve$fit), std_error = as.numeric(curve$se.fit)))
} else {
  table <- do.call(rbind, summary(model)$coefficients[c("cond", "zi")])
  found <- c(found, list(estimate = table[, 1], std_error = table[, 2]))
}
cat(jsonlite::toJSON(found, digits = NA, auto_unbox = TRUE))
