"""Settings that make a training take a second or two."""

BRIEF = {"utilization": 0.4, "steps": 2048, "lanes": 64, "evaluations": 2, "evaluation_slots": 500}
TINY = BRIEF | {"progress": False}
TINY_FLAGS = [part for name, value in BRIEF.items() for part in ("--set", f"{name}={value}")]
