-- A session's id stays the SHA-256 of its first cookie. Once the cookie has been replaced, cookie_hash is that of the
-- current one, and previous_hash that of the one which it replaced at rotated_at. Until then they are '', '' and 0.
ALTER TABLE sessions ADD COLUMN cookie_hash TEXT NOT NULL DEFAULT '';
ALTER TABLE sessions ADD COLUMN previous_hash TEXT NOT NULL DEFAULT '';
ALTER TABLE sessions ADD COLUMN rotated_at INTEGER NOT NULL DEFAULT 0;

-- The issuer's instructions for whoever reads the link's messages, or ''.
ALTER TABLE route_tokens ADD COLUMN context TEXT NOT NULL DEFAULT '';
