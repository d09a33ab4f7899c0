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
#: The work of one request for prices, and of one piece of it, in about milliseconds of a CPU.
WORK = 60_000
PIECE = 500
#: A request stops after computing for this long, whatever its work was thought to be.
WORK_SECONDS = 180.0
OBSERVATIONS = 10_000
#: Beyond these, a swap or an upload is large, as is a request for prices of more than one piece.
SMALL_OBSERVATIONS = 1_000
SMALL_UPLOAD_BYTES = 4 * 2**20
#: Large requests at once, and as many large uploads.
LARGE_REQUESTS = 16

QUOTES = 20_000
EXPIRIES = 200
SEARCH = {"particles": 1024, "generations": 1000, "starts": 1024}
#: Particles times generations.
EVALUATIONS = 100_000
#: Jobs that are queued or running.
QUEUE = 50

#: A process that holds more compiled programs than this drops them, and compiles again as needed.
PROGRAMS = 64
