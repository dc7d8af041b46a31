CREATE TABLE module_profiles (name text PRIMARY KEY, profile jsonb NOT NULL);  -- custom ones

CREATE TABLE modules (
    serial text PRIMARY KEY,
    profile text NOT NULL,
    new_ah double precision NOT NULL CHECK (new_ah > 0),
    received_on date NOT NULL,
    origin text,
    cost_usd double precision,
    place text NOT NULL DEFAULT 'stock' CHECK (place IN ('stock', 'installed', 'returned')),
    pack_id text REFERENCES packs,
    position integer,
    UNIQUE (pack_id, position),
    CHECK ((place = 'installed') = (pack_id IS NOT NULL AND position IS NOT NULL))
);
CREATE UNIQUE INDEX modules_by_any_case ON modules (lower(serial));

-- All that has happened to a module, in the order of (day, id). Nothing is ever changed.
CREATE TABLE module_history (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    serial text NOT NULL REFERENCES modules,
    day date NOT NULL,
    event text NOT NULL
        CHECK (event IN ('assayed', 'installed', 'removed', 'reconditioned', 'returned')),
    method text,
    soh double precision,
    resistance_ohm double precision,
    grade text,
    overcharged boolean,
    pack_id text REFERENCES packs,
    position integer,
    is_swap boolean NOT NULL DEFAULT false,
    r1 double precision,
    r2 double precision,
    value_usd double precision,
    note text,
    detail jsonb
);
CREATE INDEX history_by_module ON module_history (serial, day);
CREATE INDEX history_by_pack ON module_history (pack_id) WHERE pack_id IS NOT NULL;

-- A grade lapses when the module goes into a pack, as it will have aged there.
CREATE VIEW module_status AS
SELECT m.*, g.soh, g.grade, g.day AS graded_on, r.resistance_ohm, r.method AS resistance_method,
       coalesce(o.overcharged, false) AS overcharged,
       CASE WHEN place <> 'stock' THEN place
            WHEN g.id IS NULL AND u.id IS NULL THEN 'received'
            WHEN g.id IS NULL OR (g.day, g.id) < (u.day, u.id) THEN 'pulled'
            ELSE g.grade END AS stage
FROM modules AS m
LEFT JOIN LATERAL (
    SELECT * FROM module_history WHERE serial = m.serial AND grade IS NOT NULL
    ORDER BY day DESC, id DESC LIMIT 1
) AS g ON true
LEFT JOIN LATERAL (
    SELECT * FROM module_history WHERE serial = m.serial AND resistance_ohm IS NOT NULL
    ORDER BY day DESC, id DESC LIMIT 1
) AS r ON true
LEFT JOIN LATERAL (
    SELECT * FROM module_history WHERE serial = m.serial AND overcharged IS NOT NULL
    ORDER BY day DESC, id DESC LIMIT 1
) AS o ON true
LEFT JOIN LATERAL (
    SELECT * FROM module_history WHERE serial = m.serial AND event = 'removed'
    ORDER BY day DESC, id DESC LIMIT 1
) AS u ON true;
