-- Units and sparklines.
SELECT bytes, crabtel.format_bytes(bytes)
FROM unnest('{0,512,1023,1024,1536,-536870912,5368709120,9223372036854775807}'::bigint[]) AS bytes;

SELECT seconds, crabtel.format_duration(seconds * interval '1 s')
FROM unnest('{-5,0,0.9,2,60,3605,38400,180000}'::float8[]) AS seconds;

SELECT behaviour, crabtel.sparkline(series, top, width)
FROM (VALUES
	('spans 0 to the top', '{0,15,30,45,60,75,90,100}'::float8[], 100, 60),
	('a peak above the top sets the scale', '{0,2,4}', 1, 60),
	('a missing value is a gap', '{1,NULL,NaN,Infinity,1}', 1, 60),
	('a spike survives squeezing', '{0,0,0,0,100,0,0,0,0}', 100, 3),
	('all zero', '{0,0}', 0, 60),
	('one value is no line', '{5}', 1, 60)
) AS cases (behaviour, series, top, width);

SELECT crabtel.sparkline('{1,2}', 1, 0);
