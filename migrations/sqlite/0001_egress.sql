-- Times are Unix seconds. The global folder is ''.

-- The newest changes, from which daemons learn what to read again.
CREATE TABLE changes (
    revision INTEGER PRIMARY KEY,
    topic    TEXT NOT NULL,
    subject  TEXT NOT NULL
) STRICT;

CREATE TABLE network_rules (
    folder     TEXT NOT NULL,
    effect     TEXT NOT NULL CHECK (effect IN ('allow', 'block')),
    target     TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    created_by TEXT NOT NULL,
    PRIMARY KEY (folder, effect, target)
) STRICT, WITHOUT ROWID;

INSERT INTO network_rules VALUES
    ('', 'allow', 'anthropic.com', unixepoch(), 'system'),
    ('', 'allow', 'api.anthropic.com', unixepoch(), 'system');

-- hosts and options are separated by spaces.
CREATE TABLE secrets (
    scope      TEXT NOT NULL,
    name       TEXT NOT NULL,
    hosts      TEXT NOT NULL,
    options    TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    key_id     TEXT NOT NULL,
    sealed     BLOB NOT NULL,
    PRIMARY KEY (scope, name)
) STRICT;
CREATE INDEX secrets_by_key ON secrets (key_id);

CREATE TABLE sandboxes (
    id     TEXT PRIMARY KEY,
    key_id TEXT NOT NULL,
    sealed BLOB NOT NULL
) STRICT;
CREATE INDEX sandboxes_by_key ON sandboxes (key_id);
