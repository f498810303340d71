-- A database as format 0001 wrote it. Every later release must open it, so never regenerate it.
BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0001');
CREATE TABLE element_sets (
	sequence INTEGER NOT NULL, 
	id VARCHAR(24) NOT NULL, 
	norad_id INTEGER NOT NULL, 
	epoch VARCHAR(27) NOT NULL, 
	name TEXT, 
	elements JSON NOT NULL, 
	PRIMARY KEY (sequence), 
	UNIQUE (id)
);
INSERT INTO "element_sets" VALUES(1,'c7fca898a809bf6e61c89267',70001,'2026-02-11T00:00:00.000000Z','LOW','{"mean_motion_rev_day": 13.2, "eccentricity": 0.002, "inclination_deg": 74.0, "ascending_node_deg": 60.0, "argument_of_perigee_deg": 40.0, "mean_anomaly_deg": 10.0, "bstar_per_earth_radius": 0.0001, "mean_motion_dot_rev_day2": 0.0, "mean_motion_ddot_rev_day3": 0.0, "international_designator": "2020-001A"}');
INSERT INTO "element_sets" VALUES(2,'b04ca185c865c1bab79539ec',70003,'2026-02-11T00:00:00.000000Z','GEO','{"mean_motion_rev_day": 1.0027, "eccentricity": 0.0002, "inclination_deg": 0.05, "ascending_node_deg": 0.0, "argument_of_perigee_deg": 0.0, "mean_anomaly_deg": 38.0, "bstar_per_earth_radius": 0.0, "mean_motion_dot_rev_day2": 0.0, "mean_motion_ddot_rev_day3": 0.0, "international_designator": null}');
CREATE TABLE estimates (
	norad_id INTEGER NOT NULL, 
	last_sequence BIGINT NOT NULL, 
	estimate JSON NOT NULL, 
	PRIMARY KEY (norad_id)
);
INSERT INTO "estimates" VALUES(70003,3,'{"norad_id": 70003, "time": "2026-02-11T04:00:42.476Z", "measurements": 3, "mode": "undetermined", "modes": [{"name": "nadir", "probability": 0.9907530642381397}, {"name": "unexplained", "probability": 0.00924693576186035}], "period_s": null, "sigma_period_s": null, "amplitude_magnitude": null, "changes": [], "orbit": {"time": "2026-02-11T04:00:42.475662Z", "position_gcrs_km": [-5909.605344304644, 41748.20106602324, 47.07709707379497], "velocity_gcrs_km_s": [-3.044423464879974, -0.43031488297314735, 0.008307518285035669], "sigma_km": {"radial": 3.1570302751874544, "along_track": 0.026648570634208463, "cross_track": 0.31700760766754926}, "from_elements_km": {"radial": -1.5677814077107066, "along_track": 2.2478711305471366, "cross_track": -1.998026795446858}, "rms_arcsec": 0.031787261637211094, "used": 3, "refused": 0, "restarts": 0}, "note": null}');
CREATE TABLE events (
	id INTEGER NOT NULL, 
	time VARCHAR(27) NOT NULL, 
	topic VARCHAR(64) NOT NULL, 
	data JSON NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "events" VALUES(1,'2026-02-11T04:00:00.000000Z','catalog','{"added": 2}');
INSERT INTO "events" VALUES(2,'2026-02-11T04:00:00.000000Z','model','{"norad_id": 70003, "name": "model"}');
INSERT INTO "events" VALUES(3,'2026-02-11T04:00:00.000000Z','safety','{"safe": true, "reasons": []}');
INSERT INTO "events" VALUES(4,'2026-02-11T04:00:00.000000Z','task','{"id": 1, "norad_id": 70003, "priority": 1.0, "exposure_s": null, "duration_s": 30.0, "cadence_s": null, "name": "GEO", "state": "waiting", "reason": "not planned yet", "frames": 0, "measurements": 0, "submitted": "2026-02-11T04:00:00.000Z", "not_before": null, "not_after": null, "start": null, "end": null}');
INSERT INTO "events" VALUES(5,'2026-02-11T04:00:00.000000Z','night','{"state": "opening", "task_id": null, "norad_id": null, "fault": null}');
INSERT INTO "events" VALUES(6,'2026-02-11T04:00:00.000000Z','task','{"id": 1, "norad_id": 70003, "priority": 1.0, "exposure_s": null, "duration_s": 30.0, "cadence_s": null, "name": "GEO", "state": "scheduled", "reason": null, "frames": 0, "measurements": 0, "submitted": "2026-02-11T04:00:00.000Z", "not_before": null, "not_after": null, "start": "2026-02-11T04:00:20.000Z", "end": "2026-02-11T04:00:50.000Z"}');
INSERT INTO "events" VALUES(7,'2026-02-11T04:00:05.000000Z','night','{"state": "idle", "task_id": null, "norad_id": null, "fault": null}');
INSERT INTO "events" VALUES(8,'2026-02-11T04:00:05.000000Z','task','{"id": 1, "norad_id": 70003, "priority": 1.0, "exposure_s": null, "duration_s": 30.0, "cadence_s": null, "name": "GEO", "state": "running", "reason": null, "frames": 0, "measurements": 0, "submitted": "2026-02-11T04:00:00.000Z", "not_before": null, "not_after": null, "start": "2026-02-11T04:00:20.000Z", "end": "2026-02-11T04:00:50.000Z"}');
INSERT INTO "events" VALUES(9,'2026-02-11T04:00:05.000000Z','night','{"state": "observing", "task_id": 1, "norad_id": 70003, "fault": null}');
INSERT INTO "events" VALUES(10,'2026-02-11T04:00:28.600000Z','exposure','{"frame": "frames/2026-02-11/70003_20260211T040020.000Z.fits", "task_id": 1}');
INSERT INTO "events" VALUES(11,'2026-02-11T04:00:29.800000Z','measurement','{"id": "ee601d27b7f32074742d384f", "time": "2026-02-11T04:00:24.000283Z", "norad_id": 70003, "ra_deg": 98.49932533217797, "dec_deg": -5.6665741347321985, "sigma_arcsec": 0.048609741166120386, "magnitude": 10.767011787516504, "sigma_magnitude": 0.0070836274431926, "band": "G", "frame": "frames/2026-02-11/70003_20260211T040020.000Z.fits", "track": "20260211T040024-364-291", "x": 364.24239248135973, "y": 290.54324142781667, "site": "35.88,-106.67,2650", "flags": []}');
INSERT INTO "events" VALUES(12,'2026-02-11T04:00:29.800000Z','frame','{"frame": "frames/2026-02-11/70003_20260211T040020.000Z.fits", "stars_are_trailed": true, "stars_detected": 40, "fwhm_px": 2.293572635923972, "solved_by": "search", "stars_matched": 38, "scale_arcsec_px": 9.79780133449295, "rms_arcsec": 0.06672845499263307, "zero_point_magnitude": 22.017335829673492, "limiting_magnitude": 15.942619855023768, "calibrated_with": [], "flags": [], "notes": [], "ra_deg": 98.52390937679489, "dec_deg": -5.719927456095915, "time": "2026-02-11T04:00:24.000283Z", "width_px": 720, "height_px": 540, "exposure_s": 8.0, "detections": [{"x": 364.24239248135973, "y": 290.54324142781667, "norad_id": 70003, "track": "20260211T040024-364-291", "magnitude": 10.767011787516504, "flags": []}], "id": 1, "task_id": 1, "state": "reduced"}');
INSERT INTO "events" VALUES(13,'2026-02-11T04:00:31.000000Z','estimate','{"norad_id": 70003, "time": "2026-02-11T04:00:24.000Z", "measurements": 1, "mode": "undetermined", "modes": [{"name": "nadir", "probability": 0.9135520529977945}, {"name": "unexplained", "probability": 0.08644794700220544}], "period_s": null, "sigma_period_s": null, "amplitude_magnitude": null, "changes": [], "orbit": {"time": "2026-02-11T04:00:24.000283Z", "position_gcrs_km": [-5853.546571104862, 41757.45061493957, 46.79947311086963], "velocity_gcrs_km_s": [-3.044914077286963, -0.4261908590627491, 0.008360450420107739], "sigma_km": {"radial": 3.3438714876383915, "along_track": 0.030805914974609515, "cross_track": 0.33568216543249}, "from_elements_km": {"radial": -0.21733087157707232, "along_track": 2.2487287380864887, "cross_track": -2.1227485282762544}, "rms_arcsec": 6.24222789201082e-05, "used": 1, "refused": 0, "restarts": 0}, "note": null}');
INSERT INTO "events" VALUES(14,'2026-02-11T04:00:37.300000Z','exposure','{"frame": "frames/2026-02-11/70003_20260211T040028.700Z.fits", "task_id": 1}');
INSERT INTO "events" VALUES(15,'2026-02-11T04:00:38.500000Z','measurement','{"id": "1fdfb1197b9e55692b099170", "time": "2026-02-11T04:00:32.700283Z", "norad_id": 70003, "ra_deg": 98.53568088838597, "dec_deg": -5.666509626949493, "sigma_arcsec": 0.04952225901320833, "magnitude": 10.779061979484196, "sigma_magnitude": 0.006637740298800303, "band": "G", "frame": "frames/2026-02-11/70003_20260211T040028.700Z.fits", "track": "20260211T040024-364-291", "x": 364.2426002300376, "y": 290.53283981359004, "site": "35.88,-106.67,2650", "flags": []}');
INSERT INTO "events" VALUES(16,'2026-02-11T04:00:38.500000Z','frame','{"frame": "frames/2026-02-11/70003_20260211T040028.700Z.fits", "stars_are_trailed": true, "stars_detected": 40, "fwhm_px": 2.295744833409446, "solved_by": "previous", "stars_matched": 38, "scale_arcsec_px": 9.797555587049906, "rms_arcsec": 0.06716349616861131, "zero_point_magnitude": 22.011366706543434, "limiting_magnitude": 15.940508420038144, "calibrated_with": [], "flags": [], "notes": [], "ra_deg": 98.5603324023391, "dec_deg": -5.719819889704252, "time": "2026-02-11T04:00:32.700283Z", "width_px": 720, "height_px": 540, "exposure_s": 8.0, "detections": [{"x": 364.2426002300376, "y": 290.53283981359004, "norad_id": 70003, "track": "20260211T040024-364-291", "magnitude": 10.779061979484196, "flags": []}], "id": 2, "task_id": 1, "state": "reduced"}');
INSERT INTO "events" VALUES(17,'2026-02-11T04:00:39.700000Z','estimate','{"norad_id": 70003, "time": "2026-02-11T04:00:32.700Z", "measurements": 2, "mode": "undetermined", "modes": [{"name": "nadir", "probability": 0.978541627224385}, {"name": "unexplained", "probability": 0.021458372775615017}], "period_s": null, "sigma_period_s": null, "amplitude_magnitude": null, "changes": [], "orbit": {"time": "2026-02-11T04:00:32.700283Z", "position_gcrs_km": [-5879.973805199046, 41753.29119922053, 46.9048339787333], "velocity_gcrs_km_s": [-3.0446645178644007, -0.42813913794456004, 0.008283625573092318], "sigma_km": {"radial": 3.290307189469632, "along_track": 0.02882621448272325, "cross_track": 0.3303520437327423}, "from_elements_km": {"radial": -0.6644719030008126, "along_track": 2.24952279449273, "cross_track": -2.089577966698145}, "rms_arcsec": 0.033435243266433455, "used": 2, "refused": 0, "restarts": 0}, "note": null}');
INSERT INTO "events" VALUES(18,'2026-02-11T04:00:47.075379Z','exposure','{"frame": "frames/2026-02-11/70003_20260211T040038.476Z.fits", "task_id": 1}');
INSERT INTO "events" VALUES(19,'2026-02-11T04:00:47.075379Z','task','{"id": 1, "norad_id": 70003, "priority": 1.0, "exposure_s": null, "duration_s": 30.0, "cadence_s": null, "name": "GEO", "state": "reducing", "reason": null, "frames": 3, "measurements": 2, "submitted": "2026-02-11T04:00:00.000Z", "not_before": null, "not_after": null, "start": "2026-02-11T04:00:20.000Z", "end": "2026-02-11T04:00:50.000Z"}');
INSERT INTO "events" VALUES(20,'2026-02-11T04:00:47.075379Z','night','{"state": "idle", "task_id": null, "norad_id": null, "fault": null}');
INSERT INTO "events" VALUES(21,'2026-02-11T04:00:48.275379Z','measurement','{"id": "3a80e8d130a8478cbca554f9", "time": "2026-02-11T04:00:42.475662Z", "norad_id": 70003, "ra_deg": 98.5765298489713, "dec_deg": -5.666374213705633, "sigma_arcsec": 0.04971451935332919, "magnitude": 10.777288769034847, "sigma_magnitude": 0.007172871218317811, "band": "G", "frame": "frames/2026-02-11/70003_20260211T040038.476Z.fits", "track": "20260211T040024-364-291", "x": 364.2378934601773, "y": 290.5386136363655, "site": "35.88,-106.67,2650", "flags": []}');
INSERT INTO "events" VALUES(22,'2026-02-11T04:00:48.275379Z','frame','{"frame": "frames/2026-02-11/70003_20260211T040038.476Z.fits", "stars_are_trailed": true, "stars_detected": 40, "fwhm_px": 2.297657515374452, "solved_by": "previous", "stars_matched": 37, "scale_arcsec_px": 9.79753895587236, "rms_arcsec": 0.06577498712392686, "zero_point_magnitude": 22.007417046832785, "limiting_magnitude": 15.948910569602113, "calibrated_with": [], "flags": [], "notes": [], "ra_deg": 98.60117242126448, "dec_deg": -5.719701525789541, "time": "2026-02-11T04:00:42.475662Z", "width_px": 720, "height_px": 540, "exposure_s": 8.0, "detections": [{"x": 364.2378934601773, "y": 290.5386136363655, "norad_id": 70003, "track": "20260211T040024-364-291", "magnitude": 10.777288769034847, "flags": []}], "id": 3, "task_id": 1, "state": "reduced"}');
INSERT INTO "events" VALUES(23,'2026-02-11T04:00:48.275379Z','task','{"id": 1, "norad_id": 70003, "priority": 1.0, "exposure_s": null, "duration_s": 30.0, "cadence_s": null, "name": "GEO", "state": "done", "reason": null, "frames": 3, "measurements": 3, "submitted": "2026-02-11T04:00:00.000Z", "not_before": null, "not_after": null, "start": "2026-02-11T04:00:20.000Z", "end": "2026-02-11T04:00:50.000Z"}');
INSERT INTO "events" VALUES(24,'2026-02-11T04:00:49.475379Z','estimate','{"norad_id": 70003, "time": "2026-02-11T04:00:42.476Z", "measurements": 3, "mode": "undetermined", "modes": [{"name": "nadir", "probability": 0.9907530642381397}, {"name": "unexplained", "probability": 0.00924693576186035}], "period_s": null, "sigma_period_s": null, "amplitude_magnitude": null, "changes": [], "orbit": {"time": "2026-02-11T04:00:42.475662Z", "position_gcrs_km": [-5909.605344304644, 41748.20106602324, 47.07709707379497], "velocity_gcrs_km_s": [-3.044423464879974, -0.43031488297314735, 0.008307518285035669], "sigma_km": {"radial": 3.1570302751874544, "along_track": 0.026648570634208463, "cross_track": 0.31700760766754926}, "from_elements_km": {"radial": -1.5677814077107066, "along_track": 2.2478711305471366, "cross_track": -1.998026795446858}, "rms_arcsec": 0.031787261637211094, "used": 3, "refused": 0, "restarts": 0}, "note": null}');
INSERT INTO "events" VALUES(25,'2026-02-11T04:01:10.675379Z','estimate','{"norad_id": 70003, "time": "2026-02-11T04:00:42.476Z", "measurements": 3, "mode": "undetermined", "modes": [{"name": "nadir", "probability": 0.9907530642381397}, {"name": "unexplained", "probability": 0.00924693576186035}], "period_s": null, "sigma_period_s": null, "amplitude_magnitude": null, "changes": [], "orbit": {"time": "2026-02-11T04:00:42.475662Z", "position_gcrs_km": [-5909.605344304644, 41748.20106602324, 47.07709707379497], "velocity_gcrs_km_s": [-3.044423464879974, -0.43031488297314735, 0.008307518285035669], "sigma_km": {"radial": 3.1570302751874544, "along_track": 0.026648570634208463, "cross_track": 0.31700760766754926}, "from_elements_km": {"radial": -1.5677814077107066, "along_track": 2.2478711305471366, "cross_track": -1.998026795446858}, "rms_arcsec": 0.031787261637211094, "used": 3, "refused": 0, "restarts": 0}, "note": null}');
INSERT INTO "events" VALUES(26,'2026-02-11T04:01:35.000000Z','night','{"state": "closed", "task_id": null, "norad_id": null, "fault": null}');
CREATE TABLE frames (
	id INTEGER NOT NULL, 
	path TEXT NOT NULL, 
	task_id BIGINT, 
	state VARCHAR(16) NOT NULL, 
	report JSON, 
	PRIMARY KEY (id), 
	UNIQUE (path)
);
INSERT INTO "frames" VALUES(1,'frames/2026-02-11/70003_20260211T040020.000Z.fits',1,'reduced','{"frame": "/tmp/tmpyjf889je/frames/2026-02-11/70003_20260211T040020.000Z.fits", "stars_are_trailed": true, "stars_detected": 40, "fwhm_px": 2.293572635923972, "solved_by": "search", "stars_matched": 38, "scale_arcsec_px": 9.79780133449295, "rms_arcsec": 0.06672845499263307, "zero_point_magnitude": 22.017335829673492, "limiting_magnitude": 15.942619855023768, "calibrated_with": [], "flags": [], "notes": [], "ra_deg": 98.52390937679489, "dec_deg": -5.719927456095915, "time": "2026-02-11T04:00:24.000283Z", "width_px": 720, "height_px": 540, "exposure_s": 8.0, "detections": [{"x": 364.24239248135973, "y": 290.54324142781667, "norad_id": 70003, "track": "20260211T040024-364-291", "magnitude": 10.767011787516504, "flags": []}]}');
INSERT INTO "frames" VALUES(2,'frames/2026-02-11/70003_20260211T040028.700Z.fits',1,'reduced','{"frame": "/tmp/tmpyjf889je/frames/2026-02-11/70003_20260211T040028.700Z.fits", "stars_are_trailed": true, "stars_detected": 40, "fwhm_px": 2.295744833409446, "solved_by": "previous", "stars_matched": 38, "scale_arcsec_px": 9.797555587049906, "rms_arcsec": 0.06716349616861131, "zero_point_magnitude": 22.011366706543434, "limiting_magnitude": 15.940508420038144, "calibrated_with": [], "flags": [], "notes": [], "ra_deg": 98.5603324023391, "dec_deg": -5.719819889704252, "time": "2026-02-11T04:00:32.700283Z", "width_px": 720, "height_px": 540, "exposure_s": 8.0, "detections": [{"x": 364.2426002300376, "y": 290.53283981359004, "norad_id": 70003, "track": "20260211T040024-364-291", "magnitude": 10.779061979484196, "flags": []}]}');
INSERT INTO "frames" VALUES(3,'frames/2026-02-11/70003_20260211T040038.476Z.fits',1,'reduced','{"frame": "/tmp/tmpyjf889je/frames/2026-02-11/70003_20260211T040038.476Z.fits", "stars_are_trailed": true, "stars_detected": 40, "fwhm_px": 2.297657515374452, "solved_by": "previous", "stars_matched": 37, "scale_arcsec_px": 9.79753895587236, "rms_arcsec": 0.06577498712392686, "zero_point_magnitude": 22.007417046832785, "limiting_magnitude": 15.948910569602113, "calibrated_with": [], "flags": [], "notes": [], "ra_deg": 98.60117242126448, "dec_deg": -5.719701525789541, "time": "2026-02-11T04:00:42.475662Z", "width_px": 720, "height_px": 540, "exposure_s": 8.0, "detections": [{"x": 364.2378934601773, "y": 290.5386136363655, "norad_id": 70003, "track": "20260211T040024-364-291", "magnitude": 10.777288769034847, "flags": []}]}');
CREATE TABLE measurements (
	sequence INTEGER NOT NULL, 
	id VARCHAR(24) NOT NULL, 
	time VARCHAR(27) NOT NULL, 
	norad_id INTEGER, 
	ra_deg DOUBLE, 
	dec_deg DOUBLE, 
	sigma_arcsec DOUBLE, 
	magnitude DOUBLE, 
	sigma_magnitude DOUBLE, 
	x DOUBLE, 
	y DOUBLE, 
	band TEXT, 
	site TEXT, 
	frame TEXT, 
	track TEXT, 
	flags TEXT NOT NULL, 
	PRIMARY KEY (sequence), 
	UNIQUE (id)
);
INSERT INTO "measurements" VALUES(1,'ee601d27b7f32074742d384f','2026-02-11T04:00:24.000283Z',70003,9.84993253321779746976e+01,-5.66657413473219850885e+00,4.86097411661203862576e-02,1.07670117875165036733e+01,0.0070836274431926,3.64242392481359729579e+02,2.9054324142781666751e+02,'G','35.88,-106.67,2650','frames/2026-02-11/70003_20260211T040020.000Z.fits','20260211T040024-364-291','');
INSERT INTO "measurements" VALUES(2,'1fdfb1197b9e55692b099170','2026-02-11T04:00:32.700283Z',70003,9.85356808883859684993e+01,-5.66650962694949278386e+00,4.95222590132083292924e-02,1.07790619794841955323e+01,6.63774029880030268929e-03,3.64242600230037623983e+02,2.90532839813590044297e+02,'G','35.88,-106.67,2650','frames/2026-02-11/70003_20260211T040028.700Z.fits','20260211T040024-364-291','');
INSERT INTO "measurements" VALUES(3,'3a80e8d130a8478cbca554f9','2026-02-11T04:00:42.475662Z',70003,98.5765298489713,-5.6663742137056329895e+00,4.97145193533291909759e-02,1.07772887690348468932e+01,7.17287121831781081249e-03,3.64237893460177303956e+02,2.90538613636365482765e+02,'G','35.88,-106.67,2650','frames/2026-02-11/70003_20260211T040038.476Z.fits','20260211T040024-364-291','');
CREATE TABLE models (
	norad_id INTEGER NOT NULL, 
	model JSON NOT NULL, 
	PRIMARY KEY (norad_id)
);
INSERT INTO "models" VALUES(70003,'{"name": "model", "facet": [{"normal": [0.0, 0.0, 1.0], "area_m2": 20.0, "material": {"law": "lambertian", "albedo": 0.3}}, {"normal": [1.0, 0.0, 0.0], "area_m2": 20.0, "material": {"law": "lambertian", "albedo": 0.3}}, {"normal": [-1.0, -0.0, -0.0], "area_m2": 20.0, "material": {"law": "lambertian", "albedo": 0.3}}], "mode": [{"name": "nadir", "point": {"axis": [0.0, 0.0, 1.0], "at": "nadir"}, "roll": {"axis": [0.0, 1.0, 0.0], "toward": "orbit-normal"}}]}');
CREATE TABLE tasks (
	id INTEGER NOT NULL, 
	norad_id INTEGER NOT NULL, 
	priority DOUBLE NOT NULL, 
	not_before VARCHAR(27), 
	not_after VARCHAR(27), 
	exposure_s DOUBLE, 
	duration_s DOUBLE NOT NULL, 
	cadence_s DOUBLE, 
	state VARCHAR(16) NOT NULL, 
	reason TEXT, 
	submitted VARCHAR(27) NOT NULL, 
	start VARCHAR(27), 
	"end" VARCHAR(27), 
	PRIMARY KEY (id)
);
INSERT INTO "tasks" VALUES(1,70003,1.0,NULL,NULL,NULL,30.0,NULL,'done',NULL,'2026-02-11T04:00:00.000000Z','2026-02-11T04:00:20.000000Z','2026-02-11T04:00:50.000000Z');
CREATE INDEX element_sets_by_object ON element_sets (norad_id, epoch);
CREATE INDEX tasks_by_state ON tasks (state);
CREATE INDEX frames_by_state ON frames (state);
CREATE INDEX frames_by_task ON frames (task_id);
CREATE INDEX measurements_by_object ON measurements (norad_id, time);
CREATE INDEX measurements_by_frame ON measurements (frame);
COMMIT;
