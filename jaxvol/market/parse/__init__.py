"""What a table's columns mean: the rules that chains and files of contracts share."""
