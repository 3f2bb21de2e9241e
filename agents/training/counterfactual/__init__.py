"""What the counterfactual learner plays: its actions, and their trials on copies of a lane."""
