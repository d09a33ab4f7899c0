"""Many fits: the study file, its protocol, the store of results, and the cluster."""
