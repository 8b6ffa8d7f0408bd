-- SQLite's migration 7 says what the columns mean.

ALTER TABLE decisions ADD COLUMN sub bytewise NOT NULL DEFAULT '';
ALTER TABLE decisions ADD COLUMN secrets bytewise NOT NULL DEFAULT '';

ALTER TABLE sessions ADD COLUMN address bytewise NOT NULL DEFAULT '';
ALTER TABLE sessions ADD COLUMN browser bytewise NOT NULL DEFAULT '';

CREATE TABLE runs (
    id         bytewise PRIMARY KEY,
    name       bytewise NOT NULL,
    folder     bytewise,
    sub        bytewise,
    started_at BIGINT NOT NULL,
    seen_at    BIGINT NOT NULL
);

CREATE TABLE password_resets (
    sub        bytewise PRIMARY KEY,
    id         bytewise NOT NULL UNIQUE,
    expires_at BIGINT NOT NULL
);
