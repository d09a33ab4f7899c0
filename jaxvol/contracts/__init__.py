"""One file a contract: its terms, and its payoff for each engine that can take it."""
