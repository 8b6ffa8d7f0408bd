-- The user that the sandbox ran for, or ''; and the names of the secrets that were swapped in, with spaces between.
ALTER TABLE decisions ADD COLUMN sub TEXT NOT NULL DEFAULT '';
ALTER TABLE decisions ADD COLUMN secrets TEXT NOT NULL DEFAULT '';

-- Where a login came from, by which its user can tell their sessions apart. Older sessions have ''.
ALTER TABLE sessions ADD COLUMN address TEXT NOT NULL DEFAULT '';
ALTER TABLE sessions ADD COLUMN browser TEXT NOT NULL DEFAULT '';

-- The sandboxes that have a proxy of their own. Each moves its seen_at on while it lives.
CREATE TABLE runs (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    folder     TEXT,
    sub        TEXT,
    started_at INTEGER NOT NULL,
    seen_at    INTEGER NOT NULL
) STRICT;

-- id is the SHA-256 of the link's token. A user has one such link at most.
CREATE TABLE password_resets (
    sub        TEXT PRIMARY KEY,
    id         TEXT NOT NULL UNIQUE,
    expires_at INTEGER NOT NULL
) STRICT;
