"""Signatures: an object's brightness by the directions to the Sun and the site in its body frame, learned from passes.

The body frame depends on the attitude law, so a signature is fitted under each law. The right law is the one under
which a single signature forecasts passes that it has not seen. Start at `learning.learn_signature`, which uses these:

1. `collector` and `passes` reduce each pass to a few normal points, which `geometry` joins into one table.
2. `fit` fits one expert: facets with log-normal strengths (`surfaces`) plus Gaussian processes (`covariance`).
3. `mixture` weighs the experts. They come from `attitude_laws`, by way of `laws`, and from any model (`model_prior`).
4. `learner` tests each pass against the others (`surprise`), detects lasting changes and bounds the memory (`pruning`).
5. `findings` and `wording` state the result, `forecasting` predicts magnitudes, and `file` stores the `record`.

`follower` does the same for a stream of measurements, on behalf of an `Assessor`.
"""
