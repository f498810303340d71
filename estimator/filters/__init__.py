"""General estimation methods, which know nothing of satellites.

Start with `unscented`, the batched unscented Kalman filter, whose arithmetic is in `sigma_kernels`. Multiple-model
estimation is built on it: `gates` turns likelihoods into weights, `banks` holds the flat bank and LaPointe's (2016)
hierarchical mixture of experts (HME), and `switching` holds the weightings that follow a change of hypothesis.
`method` chooses among these from a scenario file, and `weights` reports the result.

The rest stand alone: a Kalman smoother (`smoother`), a bank of linear filters (`kalman_bank`), Levenberg-Marquardt from
many starts (`least_squares`), particle resampling (`particles`) and particle swarm optimisation (`swarm`).
"""
