"""A spacecraft's inertia, from a history of its body rates. The methods are those of Hess (2016).

Start with `study.study_inertia`. It follows the configuration with a bank of unscented filters (`experts`), and
fits the inertia between the changes, by `shooting` or from the `polhode`. `fit` holds the result of either.
"""
