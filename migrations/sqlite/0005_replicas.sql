-- What replicas tell each other. id is the time in microseconds, or the last id plus one.
CREATE TABLE messages (
    id   INTEGER PRIMARY KEY,
    kind TEXT NOT NULL,
    body TEXT NOT NULL
) STRICT;

-- The rate limits that replicas share. full_at is when a bucket has refilled, in microseconds.
CREATE TABLE buckets (
    name    TEXT PRIMARY KEY,
    full_at INTEGER NOT NULL
) STRICT;
CREATE INDEX buckets_by_end ON buckets (full_at);
