"""The names of the store's keys. All but the first carry the number of their layout."""

# Later formats changed only the records, so a store of format 1 goes on under the same keys.
_PREFIX = "adk-rt:1"

STORE_FORMAT = "adk-rt:format"  #: string: the newest format that has been written here
INDEX = f"{_PREFIX}:observations"  #: sorted set: ids, by the time that they entered the store
CURRENT = f"{_PREFIX}:current"  #: string: the id that ingest last wrote
WRITER = f"{_PREFIX}:writer"  #: hash: the lease, its fencing token and ingest's status
COMMANDS = f"{_PREFIX}:commands"  #: stream: start and stop
CORRECTIONS = f"{_PREFIX}:corrections"  #: hash: by id, the target that an observation should have
EVENTS = f"{_PREFIX}:events"  #: stream: the night's feed
FEED = f"{_PREFIX}:feed"  #: hash: when the feed began, and how far the webhook has come


def observation(observation_id: str) -> str:
    """Name the hash of an observation's records."""
    return f"{_PREFIX}:observation:{observation_id}"


def history(observation_id: str) -> str:
    """Name the list of an observation's strongest peaks, one for each full analysis."""
    return f"{_PREFIX}:history:{observation_id}"


def annotations(observation_id: str) -> str:
    """Name the hash of what observers have said about an observation."""
    return f"{_PREFIX}:annotations:{observation_id}"
