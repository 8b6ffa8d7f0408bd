-- The columns of SQLite's migration 6, which says what they mean.

ALTER TABLE sessions
    ADD COLUMN cookie_hash   bytewise NOT NULL DEFAULT '',
    ADD COLUMN previous_hash bytewise NOT NULL DEFAULT '',
    ADD COLUMN rotated_at    BIGINT NOT NULL DEFAULT 0;

ALTER TABLE route_tokens ADD COLUMN context bytewise NOT NULL DEFAULT '';
