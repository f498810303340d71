"""The layout of a body's state vector, and of its error state.

The state begins with the 13 numbers of `skymodel.targets.bodies`: quaternion, rate, position and velocity. The
logarithms of the sizes over the model's may follow, and then three errors of the model's brightness.

The error state, which indexes a covariance, has a rotation vector in place of the quaternion. So all that follows the
attitude is one place earlier. A norm-constrained filter keeps all four numbers, and its covariance has the state's own
layout.
"""

from skymodel.targets.bodies import ORBIT, STATE_SIZE

# In the state, GCRS km and km/s.
POSITION = slice(ORBIT.start, ORBIT.start + 3)
VELOCITY = slice(ORBIT.start + 3, ORBIT.stop)

# The model's errors, from the end of either vector: a fraction of gloss, a constant in magnitude, and a drifting one.
GLOSS = -3
OFFSET = -2
DRIFT = -1

# In the error state.
ATTITUDE_ERROR = slice(0, 3)
RATE_ERROR = slice(3, 6)
POSITION_ERROR = slice(6, 9)
ROTATION_ERROR = slice(0, 6)
ORBIT_ERROR = slice(6, 12)
ERROR_SIZE = STATE_SIZE - 1
