# Writes r_results.csv: sae, survey and mgcv on the simulated example. Run from the repository's root.
library(sae); library(survey); library(mgcv)
d <- subset(read.csv("models/data/smallarea_districts.csv"), !is.na(se) & se > 1e-9)
d <- transform(d, y = qlogis(prevalence), v = (se / (prevalence * (1 - prevalence)))^2, x = qlogis(clinic_prevalence))
# Each district neighbours the next in the table.
W <- 1 * (abs(outer(seq_len(nrow(d)), seq_len(nrow(d)), "-")) == 1); W <- W / rowSums(W)
rows <- function(fit, district, estimate, variance) data.frame(fit, district, estimate = c(estimate), variance = c(variance))
out <- list()
for (method in c("REML", "ML", "FH")) {
  f <- mseFH(y ~ x, v, method, MAXITER = 1000, PRECISION = 1e-10, data = d)
  out[[length(out) + 1]] <- rows(paste("iid", method), d$district, f$est$eblup, f$mse)
  if (method == "FH") next
  f <- mseSFH(y ~ x, v, W, method, MAXITER = 1000, PRECISION = 1e-10, data = d)
  out[[length(out) + 1]] <- rows(paste("sar", method), d$district, f$est$eblup, f$mse)
}
g <- gam(y ~ s(truth, k = 6, bs = "cr") + s(id, bs = "re"), weights = 1 / v, scale = 1, method = "REML",
         data = transform(d, id = factor(district), y = y + sin(40 * truth) / 2 + 0.4 * cos(7 * seq_along(y))),
         control = gam.control(newton = list(conv.tol = 1e-10)))
p <- predict(g, se.fit = TRUE)
out[[length(out) + 1]] <- rows("mgcv", d$district, p$fit, p$se.fit^2)
design <- svydesign(~cluster, strata = ~region, weights = ~weight, data = read.csv("models/data/smallarea_records.csv"))
s <- svyby(~hiv, ~district, design, svymean)
out[[length(out) + 1]] <- rows("survey", s$district, s$hiv, s$se^2)
write.csv(do.call(rbind, out), "tests/smallarea/r_results.csv", row.names = FALSE, quote = FALSE)
