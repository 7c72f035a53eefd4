"""Train your own Stable-Baselines3 model behind the shield, and compare it with a controller.

The first argument is the number of steps. Half a million give a good pilot.
"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import shieldgym

envs = VecNormalize(shieldgym.make_sb3("DragQuadrotor-v0", num_envs=64, shield="gatekeeper"))
model = PPO("MlpPolicy", envs, n_steps=64, batch_size=512, learning_rate=1e-3, device="cpu", seed=0)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 4096)

print(shieldgym.compare("DragQuadrotor-v0", agents=[model, "tube-mpc"], episodes=3))
