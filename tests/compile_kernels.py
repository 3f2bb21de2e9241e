"""Compiles the kernels that most tests need, each once. Every worker would otherwise do so."""

import warnings

import gymnasium
import joblib

import mcra_gym


def scores(controller, **keywords):
    return lambda: mcra_gym.evaluate(controller, slots=100, warmup=0, deadline=5, **keywords)


def steps(env_id):
    def play():
        for env in (gymnasium.make(env_id), gymnasium.make_vec(env_id, 2)):
            env.reset(seed=0)
            env.step(env.action_space.sample())

    return play


# Those of one group share kernels. The longest group is the first.
GROUPS = [
    [scores("AK", max_attempts=3), scores("Planner", max_attempts=3)],
    [scores("HK"), scores("Bayes"), scores("Planner"), scores("Learned")],
    [steps("MCRA-v0"), steps("MCRA-Train-v1"), steps("MCRA-Delayed-v0")],
    [scores("A1", scenario="noma"), scores("A1", scenario="coded")],
]


def compile_group(number):
    with warnings.catch_warnings(action="ignore"):
        for job in GROUPS[number]:
            job()


if __name__ == "__main__":
    processes = min(joblib.cpu_count(), len(GROUPS))
    joblib.Parallel(processes)(joblib.delayed(compile_group)(n) for n in range(len(GROUPS)))
