"""How large a search a fit needs to find a model's best parameters. Each model declares its own."""

from dataclasses import dataclass

from jaxvol.checks import whole_number


@dataclass(frozen=True, kw_only=True)
class SearchEffort:
    """A model's default swarm, which its class sets as `search_effort`. A fit's own arguments override it.

    A model that sets none gets a cautious search, which grows with its number of parameters.

    Args:
        particles: The size of the swarm.
        generations: How many times the swarm is evaluated. It moves between one time and the next.
        steps: The gradient steps that a particle takes in each generation.
        expiries: The swarm sees a summary of the chain, whose expiries are pooled into at most this many.
        has_rare_optima: Whether few starts lead to the best fit, because some of the model's terms can follow the
            details of a chain in many ways. The search is then harder on chains of very few or very many expiries.

    Raises:
        InputError: If a size is not a whole number, or is too small.

    Example:
        >>> import jaxvol
        >>> from jaxvol.models.search_effort import SearchEffort
        >>> class Patient(jaxvol.Heston):
        ...     search_effort = SearchEffort(particles=12, generations=5)
        >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), Patient)
        >>> fit.settings["particles"], len(fit.history)
        (12, 5)
    """

    particles: int
    generations: int
    steps: int = 12
    expiries: int = 12
    has_rare_optima: bool = False

    def __post_init__(self) -> None:
        for name, least in (("particles", 4), ("generations", 1), ("steps", 2), ("expiries", 1)):
            whole_number(name, getattr(self, name), least)
