"""What happens between a method and its ensemble. Each stage is one file, with one function."""

from xsynth.models.stages import annual, given, observed, origins, possible, rivers, uncertain
from xsynth.models.stages.sampler import Stage

# In order. Each takes the sampler that the one before returns, and hands it on if it has no work.
STAGES: tuple[Stage, ...] = (
    uncertain.apply,
    given.apply,
    annual.apply,
    rivers.apply,
    origins.apply,
    possible.apply,
    observed.apply,
)
