# Fits the candidates of glmmTMB and gamlss for trial.py.
# Arguments: a CSV file of rows, the terms, "count", "truncated", "successes" or "amount", and a CSV file to write.
# With "time" in place of the last, it prints the seconds that glmmTMB's twelve candidates take on all the rows.
suppressWarnings(suppressMessages({ library(glmmTMB); library(gamlss) }))
args <- commandArgs(TRUE)
rows <- read.csv(args[1], stringsAsFactors = TRUE)
terms <- args[2]; kind <- args[3]
GAMLSS_SECONDS <- 10
outcome <- if (kind == "successes") "cbind(y, m - y)" else "y"
mean_formula <- as.formula(paste(outcome, "~", terms, "+ offset(log_exposure)"))
rows <- rows[, intersect(names(rows), c(all.vars(mean_formula), "m", "fold"))]

log_mass <- function(family, y, m, mean, size) switch(family,
  poisson = dpois(y, mean, log = TRUE),
  binomial = dbinom(y, m, mean, log = TRUE),
  Gamma = dgamma(y, size^-2, size^-2 / mean, log = TRUE),
  lognormal = dlnorm(y, log(mean) - log1p((size / mean)^2) / 2, sqrt(log1p((size / mean)^2)), log = TRUE),
  nbinom2 = dnbinom(y, size, mu = mean, log = TRUE),
  nbinom1 = dnbinom(y, mean / size, mu = mean, log = TRUE),
  genpois = {
    first <- mean / sqrt(size); growth <- 1 - 1 / sqrt(size)
    ifelse(first + growth * y > 0,
           log(first) + (y - 1) * log(pmax(first + growth * y, 1e-300)) - first - growth * y - lgamma(y + 1), -Inf)
  },
  betabinomial = lchoose(m, y) + lbeta(y + mean * size, m - y + (1 - mean) * size) - lbeta(mean * size, (1 - mean) * size)
)

fit_glmmtmb <- function(family, variant, train) glmmTMB(
  mean_formula, train, family = if (family == "Gamma") Gamma("log") else if (family %in% c("poisson", "binomial") && kind != "truncated") family else
    get(paste0(if (kind == "truncated") "truncated_", family), asNamespace("glmmTMB")),
  ziformula = as.formula(switch(variant, constant_zeros = "~ 1", zeros = paste("~", terms), "~ 0")),
  dispformula = as.formula(if (variant == "dispersion") paste("~", terms) else "~ 1")
)

# The largest sum of the masses up to the largest count, among some rows. `log_p` takes counts and a row's position.
largest_sum <- function(log_p) if (kind == "amount") 1 else max(sapply(round(seq(1, nrow(rows), length.out = 12)), function(i) {
  sum(exp(log_p(0:if (kind == "successes") rows$m[i] else min(max(rows$y), 200), i)))
}))

# Each gives whether it converged, its AIC and log-likelihood, every row's log probability, and `largest_sum`.
with_glmmtmb <- function(family, variant, train) {
  model <- fit_glmmtmb(family, variant, train)
  part <- function(type) predict(model, rows, type = type)
  mean <- if (kind == "successes") plogis(part("link")) else exp(part("link"))
  size <- if (family %in% c("poisson", "binomial")) NA else part("disp")
  own <- log_mass(family, rows$y, rows$m, mean, size)
  if (family == "Gamma") own <- log_mass(family, rows$y, rows$m, mean, size <- exp(-drop(
    model.matrix(if (variant == "dispersion") as.formula(paste("~", terms)) else ~ 1, rows) %*% fixef(model)$disp) / 2))
  if (kind == "truncated") own <- own - log(-expm1(log_mass(family, 0 * rows$y, rows$m, mean, size)))
  if (grepl("zeros", variant)) {
    extra <- part("zprob")
    own <- ifelse(rows$y == 0, log(extra + (1 - extra) * exp(own)), log1p(-extra) + own)
  }
  total <- largest_sum(function(y, i) log_mass(family, y, rows$m[i], mean[i], size[i]))
  list(model$fit$convergence == 0 && model$sdr$pdHess, AIC(model), as.numeric(logLik(model)), own, total)
}

with_gamlss <- function(family, variant, train) {
  setTimeLimit(cpu = GAMLSS_SECONDS); on.exit(setTimeLimit())
  model <- gamlss(mean_formula, family = family, data = train, n.cyc = 100, trace = FALSE)
  setTimeLimit()
  mean <- exp(drop(model.matrix(as.formula(paste("~", terms)), rows) %*% coef(model)) + rows$log_exposure)
  if (model$mu.link == "identity") mean <- log(mean)
  shape <- lapply(setNames(nm = model$parameters[-1]), function(name) fitted(model, name)[[1]])
  log_p <- function(y, i) do.call(paste0("d", family), c(list(y, mu = mean[i], log = TRUE), shape))
  list(model$converged, AIC(model), as.numeric(logLik(model)), log_p(rows$y, TRUE), largest_sum(log_p))
}

variants <- c("plain", "dispersion", if (any(rows$y == 0)) c("constant_zeros", "zeros"))
grid <- function(package, family, variant) expand.grid(package = package, family = family, variant = variant, stringsAsFactors = FALSE)
overdispersed <- grid("glmmTMB", switch(kind, successes = "betabinomial", amount = c("Gamma", "lognormal"), c("nbinom1", "nbinom2", "genpois")), variants)
candidates <- rbind(
  overdispersed,
  if (kind == "amount") grid("gamlss", c("LOGNO", "IG", "WEI3", "GG"), "plain") else
  grid("glmmTMB", if (kind == "successes") "binomial" else "poisson",
       if (kind == "successes") setdiff(variants, "dispersion") else "plain"),
  if (kind == "count") grid("gamlss", c("PIG", "SICHEL", "BNB"), "plain")
)

if (args[4] == "time") {
  all <- function() system.time(suppressWarnings(Map(fit_glmmtmb, overdispersed$family, overdispersed$variant, list(rows))))
  cat(min(replicate(2, all()[["elapsed"]])))
  quit()
}

results <- list()
for (fold in sort(unique(rows$fold))) for (k in seq_len(nrow(candidates))) {
  own <- candidates[k, ]; held <- rows$fold == fold
  fitter <- if (own$package == "gamlss") with_gamlss else with_glmmtmb
  found <- tryCatch(suppressWarnings(fitter(own$family, own$variant, rows[!held, ])), error = conditionMessage)
  status <- if (is.character(found)) { if (grepl("time limit", found)) "too slow" else "error" } else
    if (!isTRUE(found[[1]]) || !is.finite(found[[2]])) "not converged" else
    if (!isTRUE(found[[5]] < 1.005)) "masses sum past 1" else
    # The masses that are computed here must be those that the package maximized.
    if (!isTRUE(abs(sum(found[[4]][!held]) - found[[3]]) < 0.05)) "masses disagree" else "converged"
  usable <- status == "converged"
  results[[length(results) + 1]] <- data.frame(
    candidate = paste(own$family, own$variant), fold = fold, status = status, aic = if (usable) found[[2]] else NA,
    row = which(held) - 1, log_p = if (usable) found[[4]][held] else NA
  )
}
write.csv(do.call(rbind, results), args[4], row.names = FALSE)
