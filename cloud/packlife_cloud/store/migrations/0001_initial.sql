CREATE TABLE packs (
    pack_id text PRIMARY KEY,
    profile text NOT NULL,
    custom_profile jsonb,  -- the whole profile, unless it is a built-in one
    series integer NOT NULL CHECK (series > 0),
    strings integer NOT NULL CHECK (strings > 0),
    capacity_ah double precision NOT NULL CHECK (capacity_ah > 0),
    site text,
    time_zone text NOT NULL,
    simulated boolean NOT NULL,
    need_w double precision CHECK (need_w > 0),  -- what the household counts on in an outage
    need_h double precision CHECK (need_h > 0),
    enrolled_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE households (  -- never shown to Grafana, but for a rounded position
    pack_id text PRIMARY KEY REFERENCES packs,
    name text,
    contact text,
    latitude double precision,
    longitude double precision
);

CREATE TABLE certificates (
    serial text PRIMARY KEY,
    pack_id text NOT NULL REFERENCES packs,
    fingerprint text NOT NULL,
    ends_at timestamptz NOT NULL,
    pem text NOT NULL,
    shown_at timestamptz,  -- when the device last said that it holds this one
    revoked_at timestamptz
);
CREATE INDEX certificates_by_pack ON certificates (pack_id);

CREATE TABLE own_certificates (name text PRIMARY KEY, ends_at timestamptz NOT NULL);

CREATE VIEW held_certificates AS
SELECT pack_id, max(ends_at) AS ends_at, (array_agg(pem ORDER BY ends_at DESC))[1] AS pem,
       (array_agg(ends_at ORDER BY shown_at DESC NULLS LAST, ends_at))[1] AS in_use_ends_at
FROM certificates WHERE revoked_at IS NULL GROUP BY pack_id;

CREATE TABLE prices (  -- NULL leaves it to the profile
    profile text PRIMARY KEY,
    module_usd double precision,
    scrap_usd double precision,
    visit_usd double precision
);

CREATE TABLE agents (
    pack_id text PRIMARY KEY REFERENCES packs,
    last_heard_at timestamptz,  -- its last hello; never a status, which the broker may repeat
    status jsonb
);

-- Records are told apart here and not by a key on samples: a hypertable's keys must include the
-- time, and a record's time may be corrected between one sending and the next.
CREATE TABLE streams (
    pack_id text NOT NULL REFERENCES packs,
    kind text NOT NULL,
    stream bigint NOT NULL,
    held int8multirange NOT NULL DEFAULT '{}',  -- sequence numbers that need not be sent again
    stored bigint NOT NULL DEFAULT 0,  -- less than held where an import skipped overlapping rows
    end_seq bigint NOT NULL DEFAULT 0,  -- as far as it is known to go
    heard_at timestamptz,  -- when an agent last sent any of it
    PRIMARY KEY (pack_id, kind, stream),
    CONSTRAINT too_many_gaps CHECK (pg_column_size(held) < 250000)
) WITH (fillfactor = 50);  -- every batch updates a row

CREATE TABLE samples (
    time timestamptz NOT NULL,
    stream bigint NOT NULL,
    seq bigint NOT NULL,
    boot bigint NOT NULL,
    monotonic_ms bigint NOT NULL,
    polls integer NOT NULL,
    counted_s real NOT NULL,
    voltage_v real,
    current_a real,
    ambient_c real,
    soc real,
    soc_sigma real,
    model_temperature_c real,
    bms_soc real,
    charge_in_ah real,
    charge_out_ah real,
    energy_in_wh real,
    energy_out_wh real,
    current_min_a real,
    current_max_a real,
    cell_min_v real,
    cell_max_v real,
    temperature_max_c real,
    usable_wh real,
    backup_h real,
    backup_low_h real,
    grid_present boolean,
    pack_id text NOT NULL,
    clock text NOT NULL,
    cell_v real[],
    temperatures_c real[],
    cell_ohm real[],
    balancing_cells smallint[],
    extra jsonb
);
CREATE INDEX samples_by_pack ON samples (pack_id, time);

CREATE TABLE events (
    pack_id text NOT NULL REFERENCES packs,
    stream bigint NOT NULL,
    seq bigint NOT NULL,
    time timestamptz NOT NULL,
    boot bigint NOT NULL,
    monotonic_ms bigint NOT NULL,
    clock text NOT NULL,
    name text NOT NULL,
    details jsonb NOT NULL,
    PRIMARY KEY (pack_id, stream, seq)
);
CREATE INDEX events_by_pack ON events (pack_id, time);

CREATE TABLE imports (
    pack_id text NOT NULL REFERENCES packs,
    fingerprint bytea NOT NULL,
    file_name text NOT NULL,
    imported_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (pack_id, fingerprint)
);

CREATE TABLE rejected_messages (
    topic text NOT NULL,
    digest bytea NOT NULL,
    reason text NOT NULL,
    size_bytes bigint NOT NULL,
    payload bytea NOT NULL,  -- cut at the wire's size limit
    times integer NOT NULL DEFAULT 1,
    last_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (topic, digest)
);
CREATE INDEX rejected_by_time ON rejected_messages (last_at);

-- Marks are only ever added, never merged. So ingest waits for no worker, and a mark committed
-- while a worker reads the day outlives that worker's pass.
CREATE TABLE changed_days (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    pack_id text NOT NULL,
    day date NOT NULL  -- UTC
);
CREATE INDEX changed_by_pack ON changed_days (pack_id);

-- What was advised and when. Late data may withdraw a row, but none is ever deleted.
CREATE TABLE advice_history (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    pack_id text NOT NULL REFERENCES packs,
    since date NOT NULL,  -- the day of the evidence
    recommendation text NOT NULL,
    cause text NOT NULL,
    finding jsonb NOT NULL,
    issued_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    withdrawn_at timestamptz
);
CREATE UNIQUE INDEX advice_standing ON advice_history (pack_id, since) WHERE withdrawn_at IS NULL;

-- These two are made from samples, and outlive them.

CREATE TABLE pack_hours (
    pack_id text NOT NULL REFERENCES packs,
    hour timestamptz NOT NULL,
    samples integer NOT NULL,
    estimated_samples integer NOT NULL,  -- their time is not known for sure
    counted_s real NOT NULL,
    charge_in_ah real,
    charge_out_ah real,
    energy_in_wh real,
    energy_out_wh real,
    outage_s real,  -- NULL where nothing senses the grid
    carried_s real,  -- of the outage, while the pack was in use
    outage_wh real,
    balancing_s real NOT NULL,
    soc_mean real,
    soc_sigma real,
    model_temperature_c real,
    backup_h real,
    soc_min real,
    current_min_a real,
    cell_min_v real,
    soc_max real,
    current_max_a real,
    cell_max_v real,
    temperature_max_c real,
    PRIMARY KEY (pack_id, hour)
);

CREATE TABLE pack_days (
    pack_id text NOT NULL REFERENCES packs,
    day date NOT NULL,
    evidence text NOT NULL,  -- JSON: all that an assessment needs of the day
    samples_dropped boolean NOT NULL DEFAULT false,
    dropped_evidence text,  -- the part from dropped samples, once late ones have been added to it
    PRIMARY KEY (pack_id, day)
);
CREATE INDEX days_with_samples ON pack_days (day)
    WHERE NOT samples_dropped OR dropped_evidence IS NOT NULL;

-- Everything below can be recomputed from the days' evidence.

CREATE TABLE pack_memories (  -- at the end of a few days, so that analysis resumes from there
    pack_id text NOT NULL REFERENCES packs,
    day date NOT NULL,
    version integer NOT NULL,
    is_lasting boolean NOT NULL,
    memory text NOT NULL,
    PRIMARY KEY (pack_id, day)
);

CREATE TABLE daily_results (
    pack_id text NOT NULL REFERENCES packs,
    day date NOT NULL,
    samples integer NOT NULL,
    estimated_samples integer NOT NULL,
    counted_s real NOT NULL,
    energy_in_wh real,
    energy_out_wh real,
    outage_s real,
    carried_s real,
    outage_wh real,
    plating_h real,
    measured_soh real,  -- that day's own swing
    measured_sigma real,
    soh real,  -- from here on, as things stood at the end of the day
    soh_low real,
    soh_high real,
    resistance_ohm real,
    recommendation text NOT NULL,
    PRIMARY KEY (pack_id, day)
);

CREATE TABLE soc_cycles (
    pack_id text NOT NULL REFERENCES packs,
    day date NOT NULL,  -- on which it closed
    started_at timestamptz NOT NULL,
    depth real NOT NULL,
    mean_soc real NOT NULL,
    weight real NOT NULL,
    duration_s real NOT NULL,
    c_rate real NOT NULL,
    temperature_c real
);
CREATE INDEX cycles_by_pack ON soc_cycles (pack_id, day);

CREATE TABLE peer_groups (  -- packs of one profile, with simulated ones apart
    peer_group text PRIMARY KEY,
    peers text NOT NULL
);

-- One row a pack from enrolment on. A worker claims a pack by locking it.
CREATE TABLE assessments (
    pack_id text PRIMARY KEY REFERENCES packs,
    assessed_at timestamptz,
    first_sample_at timestamptz,
    last_sample_at timestamptz,
    soc double precision,
    soh double precision,
    soh_low double precision,
    soh_high double precision,
    lost_to_imbalance double precision,
    lost_to_ageing double precision,
    equivalent_cycles double precision,
    weakest_cell integer,
    recommendation text NOT NULL DEFAULT 'unknown',
    cause text NOT NULL DEFAULT 'unmeasured',
    urgency integer NOT NULL DEFAULT 7,  -- the lowest comes first
    reason text NOT NULL DEFAULT 'No telemetry has been analysed yet.',
    reason_es text NOT NULL DEFAULT 'Aún no se ha analizado ninguna telemetría.',
    action text NOT NULL DEFAULT 'Start its agent, or import a log.',
    action_es text NOT NULL DEFAULT 'Arranque su agente o importe un registro.',
    since date,
    due date,
    cost_usd double precision,
    modules_needed integer NOT NULL DEFAULT 0,
    modules_returned integer NOT NULL DEFAULT 0,
    modules integer,  -- in the whole pack
    module_usd double precision,
    scrap_usd double precision,
    recycle_on date,  -- NULL where not known, or beyond the horizon
    recycle_earliest date,
    recycle_latest date,
    peer_group text,
    paces text NOT NULL DEFAULT '[]',  -- what its peers learn from it
    detail jsonb  -- the whole assessment, with its evidence
);
