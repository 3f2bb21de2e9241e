"""What the counterfactual learner plays: its actions, its lanes, and its trials on their copies."""
