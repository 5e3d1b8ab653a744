# Writes a simulated survey and mgcv's REML fits to it. Run from this folder: Rscript mgcv_reml.R
library(mgcv)
set.seed(1)
n <- 900
d <- data.frame(x = round(runif(n), 2), z = round(runif(n), 2), g = sample(sprintf("g%02d", 1:20), n, TRUE))
effect <- rnorm(20, sd = 0.4)[factor(d$g)]
d$y <- rbinom(n, 1, pnorm(-0.8 + 0.7 * sin(2 * pi * d$x) + 0.5 * d$z + effect))
write.csv(d, "mgcv_reml.csv", row.names = FALSE, quote = FALSE)
d$g <- factor(d$g)
numbers <- function(x) paste0("[", paste(signif(x, 8), collapse = ", "), "]")
fits <- sapply(c("y ~ s(x)", "y ~ s(x) + z + s(g, bs='re')", "y ~ s(x) + s(z) + s(g, bs='re')"), function(f) {
  fit <- gam(as.formula(f), data = d, method = "REML", family = binomial("probit"),
             control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9)))
  edf <- sapply(fit$smooth, function(s) sum(fit$edf[s$first.para:s$last.para]))
  sprintf('  "%s": {"edf": %s, "loglik": %.6f, "mean": %.8f}', f, numbers(edf), logLik(fit), mean(fitted(fit)))
})
writeLines(c(sprintf('{"mgcv": "%s", "fits": {', packageVersion("mgcv")), paste(fits, collapse = ",\n"), "}}"), "mgcv_reml.json")
