PRAGMA application_id = 1414615897;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE rules (
    id INTEGER PRIMARY KEY,
    search INTEGER NOT NULL REFERENCES searches,
    npts INTEGER NOT NULL,
    measure REAL NOT NULL,              -- rules rank by npts, measure and truncation
    truncation REAL NOT NULL,
    rule TEXT NOT NULL                  -- JSON, as in a file of rules
);
INSERT INTO "rules" VALUES(1,1,7,0.0,1.95293979756562152694e+00,'{"shape": "tri", "degree": 5, "npts": 7, "convention": "paper", "digits": 17, "points": [["-0.33333333333333333", "-0.33333333333333333"], ["-0.79742698535308712", "0.59485397070617424"], ["0.59485397070617424", "-0.79742698535308712"], ["-0.79742698535308712", "-0.79742698535308712"], ["-0.05971587178976978", "-0.88056825642046044"], ["-0.88056825642046044", "-0.05971587178976978"], ["-0.05971587178976978", "-0.05971587178976978"]], "weights": ["0.45000000000000046", "0.25187836108965472", "0.25187836108965472", "0.25187836108965472", "0.26478830557701188", "0.26478830557701188", "0.26478830557701188"], "orbits": [{"type": 1, "size": 1, "params": [], "weight": "0.45000000000000046"}, {"type": 2, "size": 3, "params": ["0.10128650732345644"], "weight": "0.25187836108965472"}, {"type": 2, "size": 3, "params": ["0.47014206410511511"], "weight": "0.26478830557701188"}], "provenance": {"method": "find", "start": "random", "seed": 1}}');
INSERT INTO "rules" VALUES(2,2,7,-0.001,2.06231588189058578919e+00,'{"shape": "tri", "degree": 3, "npts": 7, "convention": "paper", "digits": 17, "points": [["-0.33333333333333333", "-0.33333333333333333"], ["-0.94434621973069800", "0.88869243946139601"], ["0.88869243946139601", "-0.94434621973069800"], ["-0.94434621973069800", "-0.94434621973069800"], ["-0.04379835711670910", "-0.91240328576658181"], ["-0.91240328576658181", "-0.04379835711670910"], ["-0.04379835711670910", "-0.04379835711670910"]], "weights": ["0.61875180558188525", "0.12254369171702340", "0.12254369171702340", "0.12254369171702340", "0.33787237308901469", "0.33787237308901469", "0.33787237308901469"], "orbits": [{"type": 1, "size": 1, "params": [], "weight": "0.61875180558188525"}, {"type": 2, "size": 3, "params": ["0.02782689013465100"], "weight": "0.12254369171702340"}, {"type": 2, "size": 3, "params": ["0.47810082144164545"], "weight": "0.33787237308901469"}], "provenance": {"method": "minimize", "start": "random", "seed": 1}}');
INSERT INTO "rules" VALUES(3,2,7,-0.001,2.15000000000000032643e-07,'{"shape": "tri", "degree": 3, "npts": 7, "convention": "paper", "digits": 17, "points": [["-0.33333333333333333", "-0.33333333333333333"], ["-0.79636267290593438", "0.59272534581186875"], ["0.59272534581186875", "-0.79636267290593438"], ["-0.79636267290593438", "-0.79636267290593438"], ["-0.05678741312837776", "-0.88642517374324448"], ["-0.88642517374324448", "-0.05678741312837776"], ["-0.05678741312837776", "-0.05678741312837776"]], "weights": ["0.46720770654825766", "0.25376788485896318", "0.25376788485896318", "0.25376788485896318", "0.25716287962495094", "0.25716287962495094", "0.25716287962495094"], "orbits": [{"type": 1, "size": 1, "params": [], "weight": "0.46720770654825766"}, {"type": 2, "size": 3, "params": ["0.10181866354703281"], "weight": "0.25376788485896318"}, {"type": 2, "size": 3, "params": ["0.47160629343581112"], "weight": "0.25716287962495094"}], "provenance": {"method": "minimize", "start": "random", "seed": 1}}');
CREATE TABLE searches (
    id INTEGER PRIMARY KEY,
    problem TEXT NOT NULL UNIQUE,       -- JSON: the settings that decide which rules count
    lower_estimate INTEGER NOT NULL,
    seconds REAL NOT NULL DEFAULT 0,
    starts INTEGER NOT NULL DEFAULT 0,
    updated REAL NOT NULL,              -- seconds since 1970
    state TEXT NOT NULL DEFAULT '{}'  -- JSON: counters and pools
);
INSERT INTO "searches" VALUES(1,'{"allow_boundary": false, "allow_negative": false, "decomposition": null, "degree": 5, "margin": 0.001, "npts": 7, "rank_by": "truncation", "shape": "tri", "use_filter": true, "weights": "auto"}',7,0.0514295680000032,6,1.7977537894810905457e+09,'{"batches": 1, "opened": 0, "credit": 0, "gained": 0.05137526699991213, "active": [], "shelf": []}');
INSERT INTO "searches" VALUES(2,'{"allow_boundary": false, "allow_negative": false, "decomposition": null, "degree": 3, "margin": 0.001, "npts": null, "rank_by": "truncation", "shape": "tri", "use_filter": true, "weights": "auto"}',4,6.02608039998813183046e-02,10,1.79775378955382061007e+09,'{"batches": 1, "opened": 1, "credit": 10, "gained": 0.0599609099999725, "active": [{"spent": 10, "gained": 10, "woken": 0, "members": [{"types": [1, 2], "state": [[-0.9808560208137805, -0.46998756890842347], [0.43439297862102855, 1.657743212776599], [-1.0914440778552772, -0.5838495062439888]], "start": "random", "residual": 2.0014830212433605e-16, "tries": 0}, {"types": [1, 2], "state": [[-0.1635153668777496, -1.8914921844643657], [1.1207344020884673, -3.4143491379213686], [-0.3268918248630681, 1.9751499455146695]], "start": "random", "residual": 9.945640348601413e-16, "tries": 0}]}], "shelf": []}');
CREATE TABLE tallies (
    search INTEGER NOT NULL REFERENCES searches,
    decomposition TEXT NOT NULL,
    starts INTEGER NOT NULL,
    residual REAL NOT NULL,
    solved INTEGER NOT NULL,
    PRIMARY KEY (search, decomposition)
) WITHOUT ROWID;
INSERT INTO "tallies" VALUES(1,'[1, 2, 0]',6,5.49532360539321271383e-16,6);
INSERT INTO "tallies" VALUES(2,'[0, 1, 1]',3,2.00148302124336048557e-16,3);
INSERT INTO "tallies" VALUES(2,'[1, 1, 1]',4,3.10316769155909139748e-16,4);
INSERT INTO "tallies" VALUES(2,'[1, 2, 0]',3,3.55444797896667304473e-16,3);
CREATE INDEX ranking ON rules (search, npts, measure, truncation);
COMMIT;
