-- Times are milliseconds since 1970. SQLite keeps a BYTEA value as the blob that it is given.

CREATE TABLE fleet (
    id BIGINT PRIMARY KEY,
    -- The last number that was given to a branch, a batch or a finding.
    position BIGINT NOT NULL,
    -- Tells the right master key from a wrong one, and nothing of either.
    key_check TEXT
);
INSERT INTO fleet VALUES (1, 0, NULL);

CREATE TABLE deployments (
    id TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    node TEXT NOT NULL,
    -- JSON: the node's former names, its public keys, the ids of its HMAC keys, and the salts from
    -- which the master key derives its secrets.
    terms TEXT NOT NULL,
    enrolled BIGINT NOT NULL,
    revoked BIGINT,
    -- It has a new key, with which what is staged may now be proven.
    recheck BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX deployments_by_tenant ON deployments (tenant, id);

CREATE TABLE tokens (
    id TEXT PRIMARY KEY,
    hash TEXT NOT NULL UNIQUE,
    -- NULL reads every tenant.
    tenant TEXT,
    name TEXT NOT NULL,
    created BIGINT NOT NULL,
    revoked BIGINT
);

CREATE TABLE streams (
    id TEXT PRIMARY KEY,
    deployment TEXT NOT NULL REFERENCES deployments,
    first_seen BIGINT NOT NULL
);
CREATE INDEX streams_by_deployment ON streams (deployment);

-- One history of a stream. Only a stream that has forked has more than its trunk, number 0.
CREATE TABLE branches (
    id BIGINT PRIMARY KEY,
    stream TEXT NOT NULL REFERENCES streams,
    number BIGINT NOT NULL,
    deployment TEXT NOT NULL,
    -- Its highest checkpoint.
    head BIGINT NOT NULL,
    head_hash TEXT NOT NULL,
    head_time BIGINT NOT NULL,
    closed BIGINT NOT NULL,
    -- The host's retention is on record as having cut all before this.
    kept_from BIGINT NOT NULL,
    lines BIGINT NOT NULL,
    withheld BIGINT NOT NULL,
    first_seen BIGINT NOT NULL,
    last_seen BIGINT NOT NULL,
    UNIQUE (stream, number)
);
CREATE INDEX branches_by_deployment ON branches (deployment);

CREATE TABLE gaps (
    branch BIGINT NOT NULL,
    first_seq BIGINT NOT NULL,
    last_seq BIGINT NOT NULL,
    since BIGINT NOT NULL,
    finding BIGINT,
    PRIMARY KEY (branch, first_seq)
);

-- Proven lines, byte for byte. The columns after seq only repeat what a line says.
CREATE TABLE events (
    branch BIGINT NOT NULL,
    seq BIGINT NOT NULL,
    time BIGINT NOT NULL,
    type TEXT NOT NULL,
    id TEXT,
    vm TEXT,
    line BYTEA NOT NULL,
    PRIMARY KEY (branch, seq)
);

-- A checkpoint, at last_seq, and the lines that it covers.
CREATE TABLE batches (
    position BIGINT PRIMARY KEY,
    tenant TEXT NOT NULL,
    deployment TEXT NOT NULL,
    branch BIGINT NOT NULL,
    first_seq BIGINT NOT NULL,
    last_seq BIGINT NOT NULL,
    hash TEXT NOT NULL,
    previous TEXT,
    bytes BIGINT NOT NULL,
    earliest BIGINT NOT NULL,
    latest BIGINT NOT NULL,
    received BIGINT NOT NULL
);
CREATE UNIQUE INDEX batches_by_seq ON batches (branch, last_seq);
CREATE INDEX batches_by_tenant ON batches (tenant, position);
CREATE INDEX batches_by_deployment ON batches (deployment, position);

CREATE TABLE vm_batches (
    vm TEXT NOT NULL,
    position BIGINT NOT NULL,
    PRIMARY KEY (vm, position)
);

-- Lines whose batch is not yet whole, or whose key is not yet known. No API shows them.
CREATE TABLE staged (
    stream TEXT NOT NULL,
    seq BIGINT NOT NULL,
    hash BYTEA NOT NULL,
    deployment TEXT NOT NULL,
    -- For a checkpoint, the first seq that it covers.
    covers BIGINT,
    bytes BIGINT NOT NULL,
    received BIGINT NOT NULL,
    line BYTEA NOT NULL,
    PRIMARY KEY (stream, seq, hash)
);

CREATE TABLE vms (
    deployment TEXT NOT NULL,
    id TEXT NOT NULL,
    tenant TEXT NOT NULL,
    state TEXT NOT NULL,
    -- The run that is in that state.
    run TEXT NOT NULL,
    state_time BIGINT NOT NULL,
    first_seen BIGINT NOT NULL,
    last_seen BIGINT NOT NULL,
    events BIGINT NOT NULL,
    findings BIGINT NOT NULL,
    corroborated BIGINT NOT NULL,
    undeclared BIGINT NOT NULL,
    unwitnessed BIGINT NOT NULL,
    contradicted BIGINT NOT NULL,
    unverifiable BIGINT NOT NULL,
    PRIMARY KEY (deployment, id)
);
CREATE INDEX vms_by_tenant ON vms (tenant, deployment, id);
CREATE INDEX vms_by_id ON vms (id);

CREATE TABLE usage (
    tenant TEXT NOT NULL,
    deployment TEXT NOT NULL,
    vm TEXT NOT NULL,
    hour BIGINT NOT NULL,
    flows BIGINT NOT NULL,
    tx_bytes BIGINT NOT NULL,
    rx_bytes BIGINT NOT NULL,
    tx_packets BIGINT NOT NULL,
    rx_packets BIGINT NOT NULL,
    vsock_tx_bytes BIGINT NOT NULL,
    vsock_rx_bytes BIGINT NOT NULL,
    PRIMARY KEY (tenant, deployment, vm, hour)
);

CREATE TABLE findings (
    id BIGINT PRIMARY KEY,
    tenant TEXT NOT NULL,
    deployment TEXT NOT NULL,
    kind TEXT NOT NULL,
    time BIGINT NOT NULL,
    branch BIGINT NOT NULL,
    seq BIGINT NOT NULL,
    -- One against a VM has vm, and its event at seq. One against a host has detail.
    vm TEXT,
    detail TEXT,
    resolved BIGINT
);
CREATE INDEX findings_by_tenant ON findings (tenant, id);
CREATE INDEX findings_by_deployment ON findings (deployment, id);
CREATE INDEX findings_by_vm ON findings (vm, id);
CREATE INDEX findings_by_kind ON findings (kind, id);
CREATE INDEX findings_standing ON findings (deployment, kind)
    WHERE detail IS NOT NULL AND resolved IS NULL;

CREATE TABLE audit (
    id BIGINT PRIMARY KEY,
    time BIGINT NOT NULL,
    action TEXT NOT NULL,
    reason TEXT,
    source TEXT NOT NULL,
    subject TEXT,
    count BIGINT NOT NULL
);
CREATE INDEX audit_by_action ON audit (action, id);
