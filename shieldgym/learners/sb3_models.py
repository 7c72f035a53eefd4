"""Users' own Stable-Baselines3 models as agents. Opening their files runs pickle."""

import importlib
import pickle
import zipfile
from pathlib import Path
from typing import Any

from shieldgym.arrays import Array
from shieldgym.errors import InputError, import_extra
from shieldgym.files import NETWORK_LIMIT, PathLike, check_archive, check_size

_ALGORITHMS = {"ActorCriticPolicy": "PPO", "SACPolicy": "SAC", "TD3Policy": "TD3"}
_ALGORITHMS |= {"DQNPolicy": "DQN", "MaskableActorCriticPolicy": "MaskablePPO"}
_NAMES = "PPO, A2C, SAC, TD3, DDPG, DQN or MaskablePPO"
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, AttributeError, ImportError)


def is_model(agent: Any) -> bool:
    """Say whether an agent is Stable-Baselines3's, which counts `Discrete` actions from 0."""
    return isinstance(agent, SavedModel) or hasattr(agent, "get_vec_normalize_env")


class Normalised:
    """A model that sees observations as its `VecNormalize` showed them."""

    def __init__(self, model: Any, statistics: Any) -> None:
        self._model, self._statistics = model, statistics

    def predict(self, observation: Array, **keywords: Any) -> Any:
        return self._model.predict(self._statistics.normalize_obs(observation), **keywords)


class SavedModel:
    """A PPO, A2C, SAC, TD3, DDPG, DQN or MaskablePPO model from NAME.zip.

    Its normalisation is read from NAME_vecnormalize.pkl or else vecnormalize.pkl beside it, if
    there is one. A copy in another process opens the files again.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = path = Path(path).absolute()
        if not zipfile.is_zipfile(path):
            problem = "is damaged, or no zip archive" if path.is_file() else "does not exist"
            raise InputError(f"{path} {problem}.")
        sb3 = import_extra("stable_baselines3", "rl")
        beside = (path.with_name(name) for name in (f"{path.stem}_vecnormalize", "vecnormalize"))
        found = [one for name in beside if (one := Path(f"{name}.pkl")).exists()]
        for one in (path, *found[:1]):
            check_size(one, one.stat().st_size, NETWORK_LIMIT)
        reading = path
        try:
            check_archive(path, NETWORK_LIMIT)
            data = sb3.common.save_util.load_from_zip_file(path, device="cpu")[0] or {}
            kinds = [kind.__name__ for kind in data["policy_class"].__mro__]
            algorithm = next((_ALGORITHMS[kind] for kind in kinds if kind in _ALGORITHMS), None)
            if algorithm is None:
                raise ValueError(f"{kinds[0]} is not a policy of {_NAMES}")
            self.maskable = algorithm == "MaskablePPO"
            library = importlib.import_module("sb3_contrib") if self.maskable else sb3
            self._model = getattr(library, algorithm).load(path, device="cpu", buffer_size=1)
            self.observation_space = self._model.observation_space
            self.action_space = self._model.action_space
            if found:
                statistics = pickle.loads((reading := found[0]).read_bytes())
                if statistics.observation_space.shape != self.observation_space.shape:
                    raise ValueError(f"it is for other observations than {path.name}")
                self._model = Normalised(self._model, statistics)
        except (*_DAMAGE, MemoryError, TypeError, pickle.UnpicklingError) as error:
            raise InputError(f"Cannot open {reading} as Stable-Baselines3's: {error!r}") from error

    def predict(self, observation: Array, **keywords: Any) -> Any:
        return self._model.predict(observation, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return SavedModel, (self.path,)
