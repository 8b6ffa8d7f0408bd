-- token_hash is the hex SHA-256 of the token's text. folder is the one in the jid, which alone does not show where it
-- ends. expires_at is NULL for a token with no end.
CREATE TABLE route_tokens (
    token_hash   TEXT PRIMARY KEY,
    jid          TEXT NOT NULL,
    folder       TEXT NOT NULL,
    owner_folder TEXT NOT NULL,
    created_at   INTEGER NOT NULL,
    expires_at   INTEGER
) STRICT;
CREATE INDEX route_tokens_by_jid ON route_tokens (jid);
CREATE INDEX route_tokens_by_owner ON route_tokens (owner_folder);
