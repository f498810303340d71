"""Which of a model's pointing modes an object is in, from its light curve, by a mixture of experts.

Start with `mixture`, which weighs the experts by Bayes' rule and dates the changes of mode. `experts` has the Kalman
filters that predict a magnitude from a mode while estimating the model's errors. `shapeless` has the filters that know
no shape and stand for none of the modes. Both take the record in `point`.
"""
