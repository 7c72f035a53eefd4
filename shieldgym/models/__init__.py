"""What is known: dynamics, constraints and uncertainty sets. No MuJoCo, no Gymnasium."""
