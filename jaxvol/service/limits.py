"""What one request may ask for. docs/service.md and the OpenAPI page state these."""

JSON_BYTES = 16 * 2**20
UPLOAD_BYTES = 64 * 2**20
#: Requests with a body that are being received or worked on at once.
OPEN_REQUESTS = 64
#: How long a client may fall silent in the middle of a body, while it holds one of those places.
SILENT_SECONDS = 30.0

CONTRACTS = 100_000
#: Distinct maturities for a model that solves a PDE for each.
COSTLY_MATURITIES = 200
OBSERVATIONS = 10_000

QUOTES = 20_000
EXPIRIES = 200
SEARCH = {"particles": 1024, "generations": 1000, "starts": 64}
#: Particles times generations.
EVALUATIONS = 100_000
#: Jobs that are queued or running.
QUEUE = 50

#: A process that holds more compiled programs than this drops them, and compiles again as needed.
PROGRAMS = 64
