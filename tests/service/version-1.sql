-- A store of schema version 1, with made-up jobs. Never edit it: every later Pannier must read it.
PRAGMA application_id = 1346457166;
PRAGMA user_version = 1;
CREATE TABLE jobs (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, command TEXT NOT NULL, status TEXT NOT NULL,
    deaths INTEGER NOT NULL DEFAULT 0, finished REAL, details TEXT NOT NULL DEFAULT '{}', submission BLOB, result TEXT);
CREATE INDEX jobs_by_status ON jobs (status, number);
CREATE INDEX jobs_by_age ON jobs (finished);
INSERT INTO jobs VALUES (1, 'old-done', 'price', 'done', 0, 1700000000.0,
    '{"progress":1.0,"paths":0,"estimate":null,"estimates":[],"warnings":[]}', NULL,
    '{"results":[{"id":"swap","value":3.0,"stderr":0.0,"low":3.0,"high":3.0,"paths":0,"converged":true,"backend":"cpu","seconds":0.001,"biased":false}]}');
INSERT INTO jobs VALUES (2, 'old-failed', 'price', 'failed', 0, 1700000001.0,
    '{"progress":0.5,"paths":4096,"estimate":null,"estimates":[],"warnings":[],"error":"job: ran past the time limit of 1 seconds"}', NULL, NULL);
INSERT INTO jobs VALUES (3, 'old-cancelled', 'var', 'cancelled', 0, 1700000002.0,
    '{"progress":0.0,"paths":0,"estimate":null,"estimates":[]}', NULL, NULL);
INSERT INTO jobs VALUES (4, 'old-running', 'price', 'running', 1, NULL, '{}',
    CAST('{"command": "price", "job": {"market": {"assets": {"A": {"model": "black", "forward": 64, "vol": 0.3}}}, "trades": [{"type": "swap", "strike": 63, "legs": [{"asset": "A", "schedule": [1]}]}]}}' AS BLOB), NULL);
INSERT INTO jobs VALUES (5, 'old-queued', 'price', 'queued', 0, NULL, '{}',
    CAST('{"command": "price", "job": {"market": {"assets": {"A": {"model": "black", "forward": 64, "vol": 0.3}}}, "trades": [{"type": "swap", "strike": 62, "legs": [{"asset": "A", "schedule": [1]}]}]}}' AS BLOB), NULL);
