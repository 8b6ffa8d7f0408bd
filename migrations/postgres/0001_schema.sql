-- The tables of SQLite's migrations 1 to 5, which say what the columns mean.

-- Pages must follow each other in the same order on both engines, whatever the database's locale.
CREATE DOMAIN bytewise AS TEXT COLLATE "C";

CREATE TABLE changes (
    revision BIGINT PRIMARY KEY,
    topic    bytewise NOT NULL,
    subject  bytewise NOT NULL
);

CREATE TABLE network_rules (
    folder     bytewise NOT NULL,
    effect     bytewise NOT NULL CHECK (effect IN ('allow', 'block')),
    target     bytewise NOT NULL,
    created_at BIGINT NOT NULL,
    created_by bytewise NOT NULL,
    PRIMARY KEY (folder, effect, target)
);

INSERT INTO network_rules VALUES
    ('', 'allow', 'anthropic.com', extract(epoch FROM now()), 'system'),
    ('', 'allow', 'api.anthropic.com', extract(epoch FROM now()), 'system');

CREATE TABLE secrets (
    scope      bytewise NOT NULL,
    name       bytewise NOT NULL,
    hosts      bytewise NOT NULL,
    options    bytewise NOT NULL,
    created_at BIGINT NOT NULL,
    key_id     bytewise NOT NULL,
    sealed     BYTEA NOT NULL,
    PRIMARY KEY (scope, name)
);
CREATE INDEX secrets_by_key ON secrets (key_id);

CREATE TABLE sandboxes (
    id     bytewise PRIMARY KEY,
    key_id bytewise NOT NULL,
    sealed BYTEA NOT NULL
);
CREATE INDEX sandboxes_by_key ON sandboxes (key_id);

CREATE TABLE proxyd_routes (
    place       bytewise PRIMARY KEY,
    id          bytewise UNIQUE,
    path        bytewise NOT NULL,
    route_group bytewise,
    document    bytewise NOT NULL
);
CREATE INDEX proxyd_routes_by_path ON proxyd_routes (path);
CREATE INDEX proxyd_routes_by_group ON proxyd_routes (route_group);

CREATE TABLE marks (name bytewise PRIMARY KEY);

CREATE TABLE vault (
    name   bytewise PRIMARY KEY,
    key_id bytewise NOT NULL,
    sealed BYTEA NOT NULL
);
CREATE INDEX vault_by_key ON vault (key_id);

CREATE TABLE users (
    sub           bytewise PRIMARY KEY,
    name          bytewise NOT NULL,
    password_hash bytewise NOT NULL,
    created_at    BIGINT NOT NULL
);

CREATE TABLE accounts (
    account bytewise PRIMARY KEY,
    sub     bytewise NOT NULL
);
CREATE INDEX accounts_by_sub ON accounts (sub);

CREATE TABLE grants (
    sub        bytewise NOT NULL,
    scope      bytewise NOT NULL,
    is_admin   BIGINT NOT NULL,
    granted_by bytewise NOT NULL,
    granted_at BIGINT NOT NULL,
    PRIMARY KEY (sub, scope)
);

CREATE TABLE sessions (
    id         bytewise PRIMARY KEY,
    sub        bytewise NOT NULL,
    parent     bytewise NOT NULL,
    host       bytewise NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX sessions_by_sub ON sessions (sub, expires_at);
CREATE INDEX sessions_by_end ON sessions (expires_at);

CREATE TABLE invites (
    id         bytewise PRIMARY KEY,
    scope      bytewise NOT NULL,
    is_admin   BIGINT NOT NULL,
    uses_left  BIGINT NOT NULL,
    created_by bytewise NOT NULL,
    expires_at BIGINT NOT NULL
);

CREATE TABLE mutations (
    id        BIGINT PRIMARY KEY,
    at        BIGINT NOT NULL,
    actor     bytewise NOT NULL,
    via       bytewise NOT NULL,
    operation bytewise NOT NULL,
    detail    bytewise NOT NULL
);

CREATE TABLE decisions (
    id      BIGINT PRIMARY KEY,
    at      BIGINT NOT NULL,
    sandbox bytewise NOT NULL,
    folder  bytewise,
    via     bytewise NOT NULL,
    host    bytewise NOT NULL,
    port    BIGINT NOT NULL,
    verdict bytewise NOT NULL,
    why     bytewise NOT NULL,
    mend    bytewise NOT NULL
);
CREATE INDEX decisions_by_verdict ON decisions (verdict, id);

CREATE TABLE route_tokens (
    token_hash   bytewise PRIMARY KEY,
    jid          bytewise NOT NULL,
    folder       bytewise NOT NULL,
    owner_folder bytewise NOT NULL,
    created_at   BIGINT NOT NULL,
    expires_at   BIGINT
);
CREATE INDEX route_tokens_by_jid ON route_tokens (jid);
CREATE INDEX route_tokens_by_owner ON route_tokens (owner_folder);

CREATE TABLE messages (
    id   BIGINT PRIMARY KEY,
    kind bytewise NOT NULL,
    body bytewise NOT NULL
);

CREATE TABLE buckets (
    name    bytewise PRIMARY KEY,
    full_at BIGINT NOT NULL
);
CREATE INDEX buckets_by_end ON buckets (full_at);
