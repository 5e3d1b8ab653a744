# Simulates a stratified cluster sample and records R's design-based errors. Run it in this folder: Rscript survey.R
suppressMessages(library(survey))
set.seed(1)
d <- data.frame(stratum = rep(1:7, each = 60), cluster = rep(1:14, each = 30))
d$x <- round(rnorm(420) + rnorm(14)[d$cluster] / 2, 2)
d$sex <- sample(c("f", "m"), 420, TRUE)
d$w <- sample(10:40, 420, TRUE)
d$y <- as.integer(-0.5 + 0.5 * d$x + rnorm(14)[d$cluster] / 2 + rnorm(420) > 0)
d$y[runif(420) < 0.2] <- NA
d$kind <- sample(c("a", "b", "c"), 420, TRUE)
design <- svydesign(~cluster, strata = ~stratum, weights = ~w, data = d)
out <- NULL
keep <- function(case, estimate, sd) out <<- rbind(out, data.frame(case, estimate = c(estimate), sd = c(sd)))
fit <- svyglm(y ~ x, design, family = quasibinomial("probit"), epsilon = 1e-15, maxit = 200)
keep("coefficients", coef(fit), SE(fit))
X <- cbind(1, d$x); eta <- drop(X %*% coef(fit)); p <- pnorm(eta)
influence <- matrix(0, 420, 2); influence[!is.na(d$y), ] <- (model.matrix(fit) * resid(fit, "working") * fit$weights) %*% fit$naive.cov
stopifnot(all.equal(unname(SE(svytotal(influence / d$w, design))), unname(SE(fit))))
for (sex in c("f", "m")) {
  share <- d$w * (d$sex == sex) / sum(d$w[d$sex == sex]); slope <- colSums(share * dnorm(eta) * X)
  keep("fixed", sum(share * p), sqrt(slope %*% vcov(fit) %*% slope))
  z <- drop(influence %*% slope + share * (p - sum(share * p))) / d$w
  keep("sampled", sum(share * p), SE(svytotal(z, design)))
}
m <- svymean(~kind, design); keep("kind", coef(m), SE(m))
for (type in c("JK1", "JK2", "JKn", "BRR", "Fay")) {
  from <- if (type == "JK1") svydesign(~cluster, weights = ~w, data = d) else design
  made <- weights(as.svrepdesign(from, if (type == "JK2") "JKn" else type, fay.rho = 0.3 * (type == "Fay")), "analysis")
  made <- round(if (type == "JK2") made[, seq(1, 14, 2)] else made, 2)
  d[paste0(type, "_", seq_len(ncol(made)))] <- made
  for (mse in c(FALSE, TRUE)) {
    r <- suppressWarnings(svrepdesign(data = d, repweights = made, weights = ~w, type = type, mse = mse,
      rho = if (type == "Fay") 0.3, scale = switch(type, JK1 = 13 / 14, JKn = 1), rscales = if (type == "JKn") rep(0.5, 14)))
    m <- svyby(~y, ~sex, r, svymean, na.rm = TRUE); keep(paste(type, mse), coef(m), SE(m))
  }
}
write.csv(d, "simulated.csv", row.names = FALSE, na = "")
write.csv(cbind(out, survey = as.character(packageVersion("survey"))), "expected.csv", row.names = FALSE)
