# Simulates counts, and records glmmTMB's beta-binomial fits to them: Rscript make.R, in this folder.
# glmmTMB's dispersion predictor is the log of the beta's size, which is minus the logit of the correlation.
library(glmmTMB)
set.seed(1)
rows <- 200
counts <- data.frame(x = round(rnorm(rows), 3), rural = rbinom(rows, 1, 0.6), n = 5 + rpois(rows, 30))
risk <- plogis(-1.6 + 0.4 * counts$x - 0.5 * counts$rural)
size <- exp(2.2 + 0.9 * counts$rural)
counts$cases <- rbinom(rows, counts$n, rbeta(rows, risk * size, (1 - risk) * size))
write.csv(counts, "simulated.csv", row.names = FALSE)

found <- NULL
for (link in c("logit", "probit", "cloglog")) for (dispersion in c("~ 1", "~ rural + x")) {
  fit <- glmmTMB(cbind(cases, n - cases) ~ x + rural, counts, betabinomial(link), dispformula = as.formula(dispersion))
  stopifnot(fit$sdr$pdHess, fit$fit$convergence == 0)
  own <- fixef(fit)
  found <- rbind(found, data.frame(
    link, dispersion, parameter = c(paste0("outcome:", names(own$cond)), paste0("dispersion:", names(own$disp))),
    estimate = c(own$cond, -own$disp), sd = sqrt(diag(fit$sdr$cov.fixed)), loglik = c(logLik(fit)),
    version = as.character(packageVersion("glmmTMB"))
  ))
}
write.csv(found, "fits.csv", row.names = FALSE)
