"""The numbers on which the procedure Planner and its filter rest, by how they were found.

Coefficients of a series or a quadrature stand beside their formulas.
"""

# Fitted by hand, on draws of `any-procedure` and in `lte`.
FADING = 3  # a hidden rate is expected to fall to zero within so many `traffic_slots`
SELF_CLEARING = 0.7  # barring times' worth of barred devices, which come back without congestion
BARRED_SHARE = 0.6  # of the clearing time, that the price of barring counts
FULLEST = 1.15  # times the room of the best steady state, up to which no one is barred
SLOW_RELEASE = 2  # the weight of the time that a queue needs when it is released gently
NOISE_LOSS = 0.2  # of the capacity under barring, for one channel and a decision at each retry
FLUSH_EARLY = 0.6  # scales the square of the queue at which a flush begins
OVERLOAD_SHARE = 0.5  # of `traffic_slots`, for which an overload is expected to go on
# The share of a queue's clearing time that dropping it is sure to save. The estimate is noisy and
# overshoots at the peak of a burst, and one slot in which it is too high would start a jam.
SURE_SHARE = 0.4

# Set by judgement: how the filter expects the traffic to change. A drift is the variance that is
# gained in a slot, over the square of the inflow.
RATE_DRIFT = 5e-6
TREND_DRIFT = 0.25  # of the trend, and also over the cube of `traffic_slots`
LEAST_TREND_DRIFT = 5e-9
BOOKS_DRIFT = 1e-4
BOOKS_MEMORY = 0.98  # the share of the books' error that lasts into the next slot
CORRECTION_SHARE = 0.02  # of an error of the books, that is mended in one slot
SHORTEST_TRAFFIC, LONGEST_TREND = 50, 1000  # slots
FIRST_RATE, FIRST_RATE_SPREAD, FIRST_TREND_SPREAD = 0.05, 0.07, 2e-4  # per channel, if hidden
LEAST_INFLOW_SCALE = 0.03  # per channel
SURPRISE_WEIGHT = 0.25
SURPRISE_LIMIT = 1.2  # a little over three standard deviations of the running mean
SURPRISED_WAITING_SPREAD, SURPRISED_RATE_SPREAD = 0.4, 0.1  # as shares of their estimates
FIRST_LOG_ODDS, LEAST_LOG_ODDS = -7.0, -9.0  # of a deaf cell's other belief against its main one

# Set by judgement: the margins of the decisions. Near a load of one replica a channel, a deaf base
# station can no longer tell more from less. So a load above the first of these is charged for, and
# extra replicas must stay below the second.
DEAF_LOAD, DEAF_REPLICA_LOAD = 0.7, 0.4
LONG_STAY = 500  # slots; drops that come sooner end a jam before it costs much
HIGHEST_LOAD = 1.5  # transmitters per channel, in the steady states that are aimed at
HIGHEST_SHARE = 0.9  # of the capacity; a cell with more load is priced by its queue
LEAST_DRAIN = 0.15  # the share of the capacity by which a queue is taken to change, at least
MOST_NOISE_LOSS = 0.3
USEFUL_REPLICA_LOAD = 1.5  # replicas per channel, from which the search for K starts at most

# Limits of the arithmetic, for its speed and its digits.
MOST_STAGES = 16  # a device's stage is its number of failures, and the last stands for all later
MOST_REPLICAS = 24  # beyond this, rounding spoils the alternating sum in `contention.py`
MOST_REPLICAS_PER_CHANNEL = 4  # in a steady state
MOST_TRIALS = 64  # of the binomial part of the prior
LEAST_PRIOR = 1e-9  # of any number of transmitters, so that no slot is impossible
LONGEST_CLEARING = 1e6  # slots
HIGHEST_EXCESS = 25.0  # of the load; a larger jam is for good, and its losses grow only slowly
RUNAWAY_STEPS = 6  # in which a runaway is followed
AGE_STEPS = 64
