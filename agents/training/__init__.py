"""All that needs torch: recipes, rewards, learning, SB3 models as controllers, and export."""

from mcra_gym.support import lazy

_NEED_SB3 = {
    "environment_share": ".learning",
    "make_vec_env": ".vec_env",
    "train": ".runs",
}
_HOMES = _NEED_SB3 | dict.fromkeys(["ModelPolicy", "WrappedPolicy"], ".models")
_HOMES["export_agent"] = ".export"  # which needs SB3 only for an SB3 model
__getattr__ = lazy.exports(__name__, _HOMES, need_sb3=_NEED_SB3)
__all__ = list(_HOMES)
