"""The batched filter, the smoother and the gates, against FilterPy and the papers' equations."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from scipy.optimize import least_squares
from scipy.special import softmax
from scipy.stats import multivariate_normal

from benchmarks.bank_speed import against_filterpy, flight
from estimator.filters.banks import FlatBank, HierarchicalBank, Layer, Promotion
from estimator.filters.gates import BayesGate, LearningRate
from estimator.filters.least_squares import levenberg_marquardt
from estimator.filters.particles import resample
from estimator.filters.smoother import LinearSystem, smooth, smoothed_covariances
from estimator.filters.unscented import EXTENDED, OutlierModel, SigmaPointRule, UnscentedKalmanFilter, UpdateResult


def test_a_bank_of_quaternion_filters_gives_filterpys_answers():
    _, gaps = against_filterpy(*flight(100), count=3, steps=5)
    assert np.max(list(gaps.values())) < 1e-4


@pytest.mark.parametrize("rule", [SigmaPointRule(), SigmaPointRule(3.6, -1, iterations=3), EXTENDED])
def test_on_a_linear_model_every_rule_is_the_kalman_filter(rule):
    rng, peer = np.random.default_rng(0), KalmanFilter(4, 2)
    root, peer.F, peer.H, peer.x = (
        rng.normal(size=(4, 4)),
        rng.normal(size=(4, 4)),
        rng.normal(size=(2, 4)),
        rng.normal(size=4),
    )
    peer.P = root @ root.T
    ours = UnscentedKalmanFilter(peer.x[None].copy(), peer.P[None].copy(), rule)
    ours.predict(lambda x: x @ peer.F.T, peer.Q)
    evidence = ours.update(lambda x: x @ peer.H.T - 1, peer.R)
    peer.predict()
    peer.update(np.ones(2))
    assert (ours.means[0], ours.covariances[0]) == (pytest.approx(peer.x), pytest.approx(peer.P))
    assert evidence.log_likelihoods[0] == pytest.approx(peer.log_likelihood)


def test_the_extended_rule_is_the_extended_filter_and_iterating_finds_the_posteriors_peak():
    def miss(x):
        return np.arctan2(x[..., 1:], x[..., :1]) - 1.2

    peer, start = ExtendedKalmanFilter(2, 1), np.array([3.0, 1.0])
    peer.x, peer.R = start.copy(), np.eye(1) * 1e-4
    peer.update(np.zeros(1), lambda x: np.array([[-x[1], x[0]]]) / (x @ x), miss)
    peak = least_squares(lambda x: np.append(x - start, miss(x) / 0.01), start).x
    for rule, expected in ((EXTENDED, peer.x), (SigmaPointRule(0.01, linear=True, iterations=15), peak)):
        ours = UnscentedKalmanFilter(start[None].copy(), np.eye(2)[None], rule)
        ours.update(miss, peer.R)
        assert ours.means[0] == pytest.approx(expected, abs=2e-3)


def test_the_norm_constrained_update_is_chee_and_forbes_equation_12():
    mean, covariance, sees = (
        np.array([0.0, 0.6, 0.0, 0.8]),
        np.diag([1e-8, 2e-8, 3e-8, 1e-8]),
        np.array([[1.0, 0, 0.5, 0]]),
    )
    ours = UnscentedKalmanFilter(mean[None].copy(), covariance[None].copy(), has_quaternion=True)
    ours.update(lambda x: x @ sees.T - 0.3, np.eye(1) * 1e-8)
    shared, spread = covariance @ sees.T, (sees @ covariance @ sees.T + 1e-8).item()
    free = mean + shared[:, 0] / spread * 0.3
    gain = shared / spread + (1 / np.linalg.norm(free) - 1) * free[:, None] / 0.3
    assert ours.means[0] == pytest.approx(mean + 0.3 * gain[:, 0], abs=1e-6)
    assert np.linalg.norm(ours.means[0]) == pytest.approx(1, abs=1e-14)
    assert ours.covariances[0] == pytest.approx(
        covariance - gain @ shared.T - shared @ gain.T + spread * gain @ gain.T, abs=1e-13
    )


def test_a_failed_filter_and_a_broken_covariance_disturb_no_other():
    broken = np.array([np.eye(2), [[1.0, 1.0001], [1.0001, 1.0]], np.eye(2)])
    filters = UnscentedKalmanFilter(np.array([[1.0, 1], [1, 1], [-9, 1]]), broken)
    filters.predict(lambda x: np.where(x < -5, np.nan, x))
    evidence = filters.update(lambda x: x[..., :1], np.eye(1), OutlierModel(0.01, 10))
    assert np.isfinite(filters.means).all() & np.isfinite(filters.covariances).all()
    assert (filters.failed.tolist(), evidence.accepted.tolist()) == ([False, False, True], [True, True, False])
    assert evidence.log_likelihoods[2] < -1e5


def test_a_glint_is_weighed_but_not_used():
    filters = UnscentedKalmanFilter(np.zeros((1, 1)), np.full((1, 1, 1), 0.01))
    evidence = filters.update(lambda x: x + 4, np.eye(1) * 0.01, OutlierModel(0.01, 1))
    assert (filters.means[0, 0], evidence.log_likelihoods[0]) == (0, pytest.approx(np.log(0.01 / (17 * np.pi))))


def test_the_smoother_and_its_shocks_are_those_of_one_big_gaussian():
    rng, steps, size = np.random.default_rng(1), 6, 3
    transitions, roots = rng.normal(size=(2, steps, size, size))
    slopes, values, is_seen = rng.normal(size=(steps, 2, size)), rng.normal(size=(steps, 2)), np.arange(steps) != 2
    system = LinearSystem(
        transitions, rng.normal(size=(steps, size)), roots @ roots.swapaxes(1, 2), slopes, values, is_seen
    )
    by_shock = np.zeros((steps, size, steps, size))
    for step in range(steps):
        by_shock[step] = np.einsum("ij,jkl->ikl", transitions[step], by_shock[step - 1]) if step else 0
        by_shock[step, :, step] = np.eye(size)
    seen = np.einsum("smi,sikl->smkl", slopes, by_shock)[is_seen].reshape(-1, steps, size)
    spread = np.einsum("aki,kij,bkj->ab", seen, system.noises, seen) + np.eye(len(seen))
    misses = values[is_seen].ravel() - np.einsum("aki,ki->a", seen, system.drifts)
    smoothed, weights = smooth(system), np.linalg.inv(spread)
    assert smoothed.log_evidence == pytest.approx(
        multivariate_normal(cov=spread).logpdf(misses) + 5 * np.log(2 * np.pi)
    )
    assert smoothed.scores == pytest.approx(np.einsum("aki,a->ki", seen, weights @ misses))
    assert smoothed.informations == pytest.approx(np.einsum("aki,ab,bkj->kij", seen, weights, seen))
    shared = np.einsum("sikl,klj,akj->sia", by_shock, system.noises, seen)
    assert smoothed.means == pytest.approx(
        np.einsum("sikl,kl->si", by_shock, system.drifts) + shared @ weights @ misses
    )
    prior = np.einsum("sikl,klm,sjkm->sij", by_shock, system.noises, by_shock)
    assert smoothed_covariances(system, smoothed) == pytest.approx(
        prior - shared @ weights @ shared.swapaxes(1, 2), rel=1e-5
    )


def test_the_learning_gate_is_lapointes_table_and_bayes_does_not_underflow():
    likelihoods, gate = np.random.default_rng(2).uniform(0.1, 1, (5, 3)), LearningRate(5, 0.5, 0.01).gate(3)
    synapses, rates = np.full(3, 1 / 3), np.full(3, 5.0)
    for row in likelihoods:
        gate.update(np.log(row), 15)
        posteriors = row * softmax(synapses) / (row @ softmax(synapses))
        rates = (rates - 0.5) * np.exp(-(1 - posteriors) * 0.01 * 15) + 0.5
        synapses += rates * (posteriors - softmax(synapses))
    assert np.exp(gate.log_weights) == pytest.approx(softmax(synapses))
    bayes = BayesGate(2)
    for row in ([-5000, -9000], [-9000, -4990]):
        bayes.update(np.array(row, float), 1)
    assert bayes.log_weights[1] - bayes.log_weights[0] == pytest.approx(10)


class Guessers:
    """Each expert says that the measurement is its pair of traits."""

    def initialise(self, hypotheses):
        self.branch(hypotheses, [])

    def branch(self, hypotheses, donors, resets_covariance=False):
        self.guesses = np.array([[h.get("a", 9), h.get("b", 9)] for h in hypotheses], float)

    def step(self, measured):
        mahalanobis_squared = ((measured - self.guesses) ** 2).sum(axis=1)
        return UpdateResult(
            -mahalanobis_squared / 2, mahalanobis_squared, measured - self.guesses, mahalanobis_squared >= 0
        ), 1.0


LAYERS = [Layer("a", "a", (0, 3, 6)), Layer("b", "b", (0, 3, 6))]


@pytest.mark.parametrize("original", [False, True])
def test_the_hierarchy_promotes_each_trait_in_turn_with_fewer_experts_than_a_flat_bank(original):
    hierarchy, flat = (
        HierarchicalBank(Guessers(), LAYERS, LearningRate(), Promotion(), original),
        FlatBank(Guessers(), LAYERS),
    )
    promoted = []
    for measured in np.random.default_rng(3).normal([3, 0], 1, (60, 2)):
        hierarchy.update(measured)
        flat.update(measured)
        promoted += [hierarchy.chosen] * (hierarchy.chosen not in promoted)
    assert promoted == [{}, {"b": 0}, {"a": 3, "b": 0}]
    assert (flat.hypotheses[flat.leader], len(hierarchy.hypotheses), len(flat.hypotheses)) == (promoted[-1], 7, 9)
    assert flat.fits.sum() == 1


def test_a_bank_knows_when_no_expert_fits_and_is_not_upset_by_one_wild_point():
    for truth, fits in (([1.5, 1.5], False), ([3, 3], True)):
        bank = FlatBank(Guessers(), LAYERS)
        for measured in [*np.random.default_rng(4).normal(truth, 1, (50, 2)), np.array([500, 0])]:
            bank.update(measured)
        assert bank.fits.any() == fits


def test_descent_finds_rosenbrocks_minimum_from_every_start_that_has_a_value():
    starts = np.array([[-1.2, 1], [3, -2], [np.nan, 0]])
    found = levenberg_marquardt(
        lambda p: np.stack([10 * (p[..., 1] - p[..., 0] ** 2), 1 - p[..., 0]], -1), starts, np.full(2, 1e-7), 200, 1e-10
    )
    assert found.best(2).parameters == pytest.approx(np.ones((2, 2)), abs=1e-3)


def test_systematic_resampling_gives_each_particle_its_share_to_within_one():
    weights = np.random.default_rng(5).dirichlet(np.full(500, 0.2)) + 1e-300
    counts = np.bincount(resample(np.log(weights), np.random.default_rng(6)), minlength=500)
    assert np.abs(counts - 500 * weights).max() < 1
