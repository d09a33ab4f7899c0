"""The reading options of a file of contracts. This imports nothing, so that the command line's help is quick."""

#: Those of a chain's reading options that apply to contracts.
READING = (
    *("spot", "forward", "rate", "dividend_yield", "date", "expiry", "option_type", "sheet", "columns"),
    *("encoding", "decimal", "date_order", "call_code", "maturity_unit", "rate_unit", "strike_divisor"),
    "timezone",
)
#: Those that set the carry, which a fit's curve replaces.
CARRY = ("forward", "rate", "dividend_yield", "rate_unit")
