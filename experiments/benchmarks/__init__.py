"""Speed beside a peer in the same run, with the accuracy reached."""
