-- password_hash is '' for a user who signs in only with a provider.
CREATE TABLE users (
    sub           TEXT PRIMARY KEY,
    name          TEXT NOT NULL,
    password_hash TEXT NOT NULL,
    created_at    INTEGER NOT NULL
) STRICT;

-- account is a provider's name and its own lasting id for a person.
CREATE TABLE accounts (
    account TEXT PRIMARY KEY,
    sub     TEXT NOT NULL
) STRICT;
CREATE INDEX accounts_by_sub ON accounts (sub);

-- A subject may have grants before its first login.
CREATE TABLE grants (
    sub        TEXT NOT NULL,
    scope      TEXT NOT NULL,
    is_admin   INTEGER NOT NULL,
    granted_by TEXT NOT NULL,
    granted_at INTEGER NOT NULL,
    PRIMARY KEY (sub, scope)
) STRICT;

-- id is the SHA-256 of the cookie. One that was handed to another host has that host and a parent; others have ''.
CREATE TABLE sessions (
    id         TEXT PRIMARY KEY,
    sub        TEXT NOT NULL,
    parent     TEXT NOT NULL,
    host       TEXT NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE INDEX sessions_by_sub ON sessions (sub, expires_at);
CREATE INDEX sessions_by_end ON sessions (expires_at);

-- id is the SHA-256 of the link's token.
CREATE TABLE invites (
    id         TEXT PRIMARY KEY,
    scope      TEXT NOT NULL,
    is_admin   INTEGER NOT NULL,
    uses_left  INTEGER NOT NULL,
    created_by TEXT NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;

CREATE TABLE mutations (
    id        INTEGER PRIMARY KEY,
    at        INTEGER NOT NULL,
    actor     TEXT NOT NULL,
    via       TEXT NOT NULL,
    operation TEXT NOT NULL,
    detail    TEXT NOT NULL
) STRICT;

-- folder is NULL for a sandbox that has none.
CREATE TABLE decisions (
    id      INTEGER PRIMARY KEY,
    at      INTEGER NOT NULL,
    sandbox TEXT NOT NULL,
    folder  TEXT,
    via     TEXT NOT NULL,
    host    TEXT NOT NULL,
    port    INTEGER NOT NULL,
    verdict TEXT NOT NULL,
    why     TEXT NOT NULL,
    mend    TEXT NOT NULL
) STRICT;
CREATE INDEX decisions_by_verdict ON decisions (verdict, id);
