-- place is the route's listener, host and path; document is the route as JSON.
CREATE TABLE proxyd_routes (
    place       TEXT PRIMARY KEY,
    id          TEXT UNIQUE,
    path        TEXT NOT NULL,
    route_group TEXT,
    document    TEXT NOT NULL
) STRICT;
CREATE INDEX proxyd_routes_by_path ON proxyd_routes (path);
CREATE INDEX proxyd_routes_by_group ON proxyd_routes (route_group);

-- Things that happen once.
CREATE TABLE marks (name TEXT PRIMARY KEY) STRICT;

-- ACME accounts and certificates.
CREATE TABLE vault (
    name   TEXT PRIMARY KEY,
    key_id TEXT NOT NULL,
    sealed BLOB NOT NULL
) STRICT;
CREATE INDEX vault_by_key ON vault (key_id);
