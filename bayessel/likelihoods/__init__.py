"""From a row's predictors to its log-likelihood, with derivatives and a simulator."""
