# Simulates counts and fits them with mgcv at fixed smoothing. Run in this folder: Rscript make.R
suppressMessages(library(mgcv))
set.seed(1)
n <- 240
areas <- LETTERS[1:8]
edges <- data.frame(from = c("A", "A", "B", "B", "C", "D", "E", "E", "F", "G"),
                    to = c("B", "C", "C", "D", "E", "E", "F", "G", "G", "H"))
nb <- lapply(setNames(areas, areas), function(a) match(c(edges$to[edges$from == a], edges$from[edges$to == a]), areas))
d <- data.frame(x = round(runif(n), 3), z = round(rgamma(n, 4), 3), w = round(rnorm(n, 1), 3),
                area = factor(sample(areas, n, TRUE)), g = factor(sample(letters[1:5], n, TRUE)),
                sex = factor(sample(c("f", "m"), n, TRUE)), trials = sample(5:40, n, TRUE))
eta <- -2 + sin(5 * d$x) * d$z / 4 + rnorm(8, 0, 0.5)[d$area] * d$x + rnorm(5, 0, 0.3)[d$g] * d$w
d$cases <- rbinom(n, d$trials, plogis(eta))

terms <- c(
  "s(x) + s(z, bs='cr')", "s(area, bs='mrf') + s(g, bs='re')",
  "s(area, g, bs='re')", "s(g, w, bs='re')", "s(g, sex, w, bs='re')", "sex + s(g, w, bs='re', by=sex)",
  "t2(x, z)", "t2(x, z, k=c(4, 6))", "t2(x, z, bs='tp')", "t2(x, z, bs='ps', k=6)", "t2(x, z, bs=c('ts', 'cr'))",
  "t2(area, x, bs=c('mrf', 'cr'), k=c(8, 5))", "t2(area, x, bs=c('mrf', 'cr'))", "t2(area, z, bs=c('mrf', 'tp'), k=c(8, 4))",
  "t2(g, x, bs=c('re', 'cr'))", "t2(area, g, bs=c('mrf', 're'), k=c(8, 5))",
  "t2(area, x, z, bs=c('mrf', 'cr', 'cr'), k=c(4, 3, 3))", "t2(x, z, w, d=c(2, 1), bs=c('tp', 'cr'), k=c(8, 4))",
  "sex + t2(x, z, k=4, by=sex)", "t2(x, z, k=4, by=w)", "s(x) + t2(x, z)"
)
fitted <- data.frame(row.names = seq_len(n))
smoothing <- NULL
for (term in terms) {
  # mgcv takes the neighbours in the term, and bayessel in the model.
  text <- sub("bs='mrf'", "bs='mrf', xt=list(nb=nb)", term, fixed = TRUE)
  text <- sub("bs=c('mrf'", "xt=list(nb=nb), bs=c('mrf'", text, fixed = TRUE)
  formula <- as.formula(paste("cbind(cases, trials - cases) ~", text))
  names <- names(gam(formula, binomial, d, fit = FALSE)$sp)
  sp <- rep_len(c(0.5, 2, 0.1, 4), length(names))
  fit <- gam(formula, binomial, d, sp = sp, control = gam.control(epsilon = 1e-12))
  fitted[[term]] <- signif(fitted(fit), 10)
  smoothing <- rbind(smoothing, data.frame(terms = term, name = names, sp = sp, mgcv = format(packageVersion("mgcv"))))
}
for (name in c("edges", "fitted", "smoothing")) write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)
write.csv(d, "counts.csv", row.names = FALSE)
