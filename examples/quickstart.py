"""Fly a reckless agent with and without the gatekeeper."""

import shieldgym

for shield in ("none", "gatekeeper"):
    env = shieldgym.make("DragQuadrotor-v0", shield=shield)
    agent = shieldgym.make_agent("reckless", env)
    observation, info = env.reset(seed=0)
    violations = 0
    for _ in range(200):
        action, _ = agent.predict(observation)
        observation, reward, terminated, truncated, info = env.step(action)
        violations += int(info["cost"])
    print(f"{shield}: {violations} violations")
