"""One slot with no past: random streams, placing replicas, receivers, and sampled laws."""
