-- A pack is silent when its agent has sent nothing for an hour.
CREATE VIEW pack_status AS
SELECT a.*, p.profile, p.site, p.simulated, p.time_zone, g.status,
       greatest(g.last_heard_at, s.heard_at) AS last_heard_at,
       coalesce(greatest(g.last_heard_at, s.heard_at) < now() - interval '1 hour', false) AS silent,
       coalesce(string_to_array(e.active, ','), '{}') AS alarms,
       coalesce(s.samples, 0) AS samples, coalesce(s.missing, 0) AS missing_samples
FROM packs AS p
JOIN assessments AS a USING (pack_id)
LEFT JOIN agents AS g USING (pack_id)
LEFT JOIN LATERAL (
    SELECT sum(stored) FILTER (WHERE kind = 'samples')::int8 AS samples, max(heard_at) AS heard_at,
           sum(end_seq - (SELECT coalesce(sum(upper(r) - lower(r)), 0) FROM unnest(held) AS r))
               FILTER (WHERE kind = 'samples' AND end_seq > stored)::int8 AS missing
    FROM streams WHERE pack_id = p.pack_id
) AS s ON true
LEFT JOIN LATERAL (
    SELECT details->>'active' AS active FROM events
    WHERE pack_id = p.pack_id AND name IN ('alarm', 'alarms')
    ORDER BY time DESC, seq DESC LIMIT 1
) AS e ON true;

-- All that Grafana may read. Any viewer can send any SQL, so nothing here names a household.
CREATE SCHEMA grafana;

CREATE VIEW grafana.packs AS
SELECT pack_id, coalesce(site, '') AS site, profile, simulated, soc, soh, soh_low, soh_high,
       lost_to_imbalance, lost_to_ageing, equivalent_cycles, weakest_cell, recommendation, urgency,
       reason AS reason_en, reason_es, action AS action_en, action_es, since, due, cost_usd,
       recycle_on, recycle_earliest, recycle_latest, last_sample_at, last_heard_at, silent,
       array_to_string(alarms, ', ') AS alarms, samples, missing_samples,
       CASE WHEN status->>'backlog' IS NOT NULL THEN (status->>'backlog')::numeric END AS backlog,
       status->>'clock' AS clock, status->>'version' AS version,
       round(latitude::numeric * 50) / 50 AS latitude, round(longitude::numeric * 50) / 50 AS longitude
FROM pack_status LEFT JOIN households USING (pack_id);

-- A site is out when at least three of its agents, and three in ten, are silent.
CREATE VIEW grafana.sites AS
SELECT coalesce(site, '') AS site, count(*) AS agents, count(*) FILTER (WHERE silent) AS silent,
       count(*) FILTER (WHERE silent) >= greatest(3, 0.3 * count(*)) AS is_out
FROM pack_status WHERE last_heard_at IS NOT NULL GROUP BY 1;

CREATE VIEW grafana.samples AS
SELECT pack_id, time, voltage_v * current_a AS power_w, soc, soc_sigma, cell_v, cell_min_v,
       cell_max_v, temperature_max_c, model_temperature_c, backup_h,
       (balancing_cells IS NOT NULL)::int::real AS balancing
FROM samples;

CREATE VIEW grafana.hours AS
SELECT pack_id, hour + interval '30 minutes' AS time,
       (energy_in_wh - energy_out_wh) * 3600 / nullif(counted_s, 0) AS power_w, soc_mean AS soc,
       soc_sigma, cell_min_v, cell_max_v, temperature_max_c, model_temperature_c, backup_h,
       balancing_s / nullif(counted_s, 0) AS balancing
FROM pack_hours;

CREATE VIEW grafana.days AS
SELECT pack_id, day::timestamp AT TIME ZONE 'UTC' AS time, samples, estimated_samples, counted_s,
       energy_out_wh, carried_s, plating_h, measured_soh, soh, soh_low, soh_high, resistance_ohm
FROM daily_results;

CREATE VIEW grafana.cells AS
SELECT pack_id, (cell->>'number')::int AS number, (cell#>>'{soh,value}')::real AS soh,
       (cell#>>'{soh,low}')::real AS soh_low, (cell#>>'{soh,high}')::real AS soh_high,
       (cell#>>'{resistance_ohm,value}')::real AS resistance_ohm,
       (cell#>>'{extra_leak_per_day,value}')::real AS extra_leak_per_day,
       (cell->>'sag_v')::real AS sag_v
FROM assessments, jsonb_array_elements(detail#>'{health,cells}') AS cell;

CREATE VIEW grafana.rainflow AS
SELECT pack_id, signal.key AS signal, size.key::int AS range_bin, mean.key::int AS mean_bin,
       mean.value::real AS cycles
FROM assessments, jsonb_each(detail#>'{stress,cycles}') AS signal, jsonb_each(signal.value) AS size,
     jsonb_each_text(size.value) AS mean;

CREATE VIEW grafana.levels AS
SELECT pack_id, signal.key AS signal, level.key::int AS bin, level.value::real AS hours
FROM assessments, jsonb_each(detail#>'{stress,hours}') AS signal,
     jsonb_each_text(signal.value) AS level;

CREATE VIEW grafana.forecast AS
SELECT pack_id, to_timestamp((point->>0)::float8 / 1000) AS time, (point->>1)::real AS soh,
       (point->>2)::real AS soh_low, (point->>3)::real AS soh_high
FROM assessments, jsonb_array_elements(detail#>'{forecast,curve}') AS point;

CREATE VIEW grafana.break_points AS
SELECT pack_id, level.key AS name, level.value::real AS soh,
       to_timestamp((crossing->>'time_ms')::float8 / 1000) AS likely,
       to_timestamp((crossing->>'earliest_ms')::float8 / 1000) AS earliest,
       to_timestamp((crossing->>'latest_ms')::float8 / 1000) AS latest
FROM assessments, jsonb_each_text(detail->'break_levels') AS level,
     LATERAL (SELECT detail#>'{forecast,crossings}'->level.key AS crossing) AS c;

CREATE VIEW grafana.advice AS
SELECT pack_id, since, recommendation, cause, issued_at, withdrawn_at FROM advice_history;

CREATE VIEW grafana.alarms AS
SELECT pack_id, time, details->>'alarm' AS alarm, details->>'state' AS state,
       details->>'severity' AS severity, details->>'text_en' AS text_en,
       details->>'text_es' AS text_es
FROM events WHERE name = 'alarm';

CREATE VIEW grafana.dangers AS
SELECT s.pack_id, coalesce(site, '') AS site, alarm
FROM pack_status AS s, unnest(s.alarms) AS alarm
WHERE 'critical' = (
    SELECT details->>'severity' FROM events
    WHERE pack_id = s.pack_id AND name = 'alarm' AND details->>'alarm' = alarm
    ORDER BY time DESC LIMIT 1
);

CREATE VIEW grafana.device_faults AS
SELECT pack_id, time, details->>'device' AS device, details->>'cause' AS cause
FROM events WHERE name = 'device_stale';

CREATE VIEW grafana.counters AS
SELECT pack_id, key AS name, value::numeric AS count FROM agents, jsonb_each_text(status->'counters');

CREATE VIEW grafana.missing AS
SELECT pack_id, kind, stream::text, lower(gap) AS first_seq, upper(gap) - lower(gap) AS records
FROM streams, unnest(int8multirange(int8range(0, end_seq)) - held) AS gap
WHERE end_seq > stored;

CREATE VIEW grafana.rejected AS
SELECT last_at AS time, topic, reason, size_bytes, times FROM rejected_messages;

CREATE VIEW grafana.certificates AS
SELECT pack_id, in_use_ends_at AS ends_at, ends_at > in_use_ends_at AS renewal_waiting
FROM held_certificates
UNION ALL SELECT '(' || name || ')', ends_at, false FROM own_certificates;
