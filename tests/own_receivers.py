"""Receivers as a user would write them. Each costs a compilation, so the tests share these."""

import numpy as np

import mcra_gym


@mcra_gym.receiver
def multipacket(slot, memory, random, most=1):
    """The collision channel, unless `most` replicas on a channel can be told apart."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] <= most)


@mcra_gym.receiver(memory=2)
def fading(slot, memory, random):
    """Deaf while a random walk is below zero. It also counts its slots."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    memory[0] = 0.9 * memory[0] + random.normal(0.1, 1.0)
    memory[1] += 1
    return load, slot.intact & (load[slot.channel] == 1) & (memory[0] > 0)


def in_python(receiver):
    """The same receiver, behind something that Numba cannot compile."""

    def slow(slot, memory, random):
        len({"a": 1, 2: "b"})
        return receiver(slot, memory, random)

    return mcra_gym.receiver(memory=receiver.memory)(slow)
